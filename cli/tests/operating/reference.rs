//! `docs/cli.md` is the program's own help, with each flag that many commands share given once.

use std::{env, fs};

use fhs_testkit::Fhs;

use crate::{scratch, words};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/cli.md");

const INTRODUCTION: &str = "\
# Command line

This page is made from the program's own help, which `fhs COMMAND --help` prints.

Every command takes `--json`, and then prints one JSON value on standard output. That is its result, or
`{\"error\": {\"kind\", \"message\"}}`. Logs, progress and prompts go to standard error.
";

/// A flag is shared if this many commands describe it in the same words.
const SHARED_BY: usize = 4;

/// One command's help.
struct Help {
    command: String,
    text: String,
    is_group: bool,
}

fn collect(fhs: &Fhs, command: &str, all: &mut Vec<Help>) {
    let output = fhs.run(&words(&format!("{command} --help")));
    let text: String = output.ok().lines().map(|line| line.trim_end().to_owned() + "\n").collect();
    let listed = text.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next());
    let names: Vec<_> = names.filter(|name| *name != "help").map(String::from).collect();
    all.push(Help { command: command.into(), text, is_group: !names.is_empty() });
    names.iter().for_each(|name| collect(fhs, &format!("{command} {name}"), all));
}

/// The flag that a line of help describes, and the description.
fn flag(line: &str) -> Option<(&str, &str)> {
    let (flag, meaning) = line.strip_prefix("      --")?.split_once("  ")?;
    Some((flag, meaning.trim()))
}

fn section(help: &Help, shared: &[(&str, &str)]) -> String {
    let level = if words(&help.command).len() < 2 { "##" } else { "###" };
    let (about, rest) = help.text.split_once("\n\nUsage: ").unwrap();
    let heading = format!("\n{level} fhs{}\n\n{}.\n", help.command, about.trim_end_matches('.'));
    if help.is_group {
        return heading;
    }
    let (mut lines, mut also) = (Vec::new(), Vec::new());
    for line in rest.lines().filter(|line| !line.starts_with("  -h, --help")) {
        match flag(line) {
            Some(("json", _)) => {}
            Some(it) if shared.contains(&it) => also.push(format!("`--{}`", words(it.0)[0])),
            Some(_) => lines.push(&line[4..]),
            None if ["", "Options:", "Arguments:"].contains(&line) => {}
            None => lines.push(line),
        }
    }
    let also = if also.is_empty() {
        String::new()
    } else {
        format!("\nShared flags: {}.\n", also.join(", "))
    };
    format!("{heading}\n```text\n{}\n```\n{also}", lines.join("\n"))
}

fn page(fhs: &Fhs) -> String {
    let mut all = Vec::new();
    collect(fhs, "", &mut all);
    let commands = all.iter().filter(|help| !help.is_group);
    let flags: Vec<_> = commands.flat_map(|help| help.text.lines().filter_map(flag)).collect();
    let mut shared = flags.clone();
    shared.retain(|it| {
        it.0 != "json" && flags.iter().filter(|other| *other == it).count() >= SHARED_BY
    });
    shared.sort_unstable();
    shared.dedup();

    let mut page = format!("{INTRODUCTION}\n```text\n{}```\n", all[0].text);
    page += "\n## Shared flags\n\nEach command below names those that it takes.\n\n```text\n";
    let width = shared.iter().map(|(flag, _)| flag.len()).max().unwrap();
    page.extend(shared.iter().map(|(flag, meaning)| format!("--{flag:width$}  {meaning}\n")));
    page += "```\n";
    page.extend(all[1..].iter().map(|help| section(help, &shared)));
    page
}

#[test]
fn the_command_reference_matches_the_help() {
    let (_directory, fhs) = scratch();
    let page = page(&fhs);
    if env::var_os("FHS_TEST_UPDATE").is_some() {
        fs::write(PAGE, &page).unwrap();
    }
    let is_current = fs::read_to_string(PAGE).unwrap() == page;
    assert!(is_current, "docs/cli.md is out of date; run this test with FHS_TEST_UPDATE=1");
}
