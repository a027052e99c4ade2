//! The manual says what the program does.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use fhs_testkit::{Fhs, Output, PATIENCE, Ports};

use crate::{FHS, scratch, words};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Runs bash with `fhs` on its PATH.
fn bash(fhs: &Fhs, directory: &Path, arguments: &[&str]) -> Output {
    let bin = Path::new(FHS).parent().unwrap().display();
    let mut bash = Command::new("bash");
    bash.env_clear().env("PATH", format!("{bin}:{}", env::var("PATH").unwrap()));
    bash.args(arguments).current_dir(directory);
    fhs.finish(bash, b"", 2 * PATIENCE)
}

/// Runs the `sh` blocks of a page of the manual as one script, on these ports.
fn rehearse(fhs: &Fhs, directory: &Path, ports: &Ports, page: &str) -> Output {
    let guide = fs::read_to_string(format!("{ROOT}/docs/{page}")).unwrap();
    let blocks = guide.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let script = (0..50).fold(blocks.collect::<String>(), |script, offset| {
        script.replace(&format!("127.0.0.1:{}", 7600 + offset), &ports.address(offset).to_string())
    });
    let script = script.replace("--base-port 7600", &format!("--base-port {}", ports.base()));
    let on_exit = "trap 'kill $(jobs -p) 2>/dev/null || true; tail -n 20 *.log >&2' EXIT";
    bash(fhs, directory, &["-euxc", &format!("{on_exit}\n{script}")])
}

/// `FHS_TEST_OLD_BINARY` names an earlier release to start from. By default it is this one.
#[test]
fn the_upgrade_guide_runs_as_it_is_written() {
    let (ports, (directory, fhs)) = (Ports::reserve(50), scratch());
    let old = env::var("FHS_TEST_OLD_BINARY").unwrap_or(FHS.into());
    for (folder, binary) in [("old", &*old), ("new", FHS)] {
        let folder = directory.path().join(folder);
        fs::create_dir(&folder).unwrap();
        std::os::unix::fs::symlink(binary, folder.join("fhs")).unwrap();
    }
    let output = rehearse(&fhs, directory.path(), &ports, "upgrading.md");
    let counted = output.ok().lines().map(words);
    let agreed: Vec<_> = counted.filter(|line| line.len() == 3 && line[0] == "4").collect();
    let halt = output.stderr.lines().find_map(|line| line.strip_prefix("+ halt=")).unwrap();
    assert_eq!(agreed.len(), 2, "{output}");
    assert_eq!(agreed[0][2].trim_end_matches(','), halt, "{output}");
}

#[test]
fn the_operating_guide_runs_as_it_is_written() {
    let (ports, (directory, fhs)) = (Ports::reserve(50), scratch());
    let output = rehearse(&fhs, directory.path(), &ports, "operating.md");
    for said in ["1 failure", "- remove west", "Epoch 1 has begun", "Epoch 2 has begun"] {
        assert!(output.ok().contains(said), "{said}: {output}");
    }
    for home in ["north", "south", "east", "west", "centre"] {
        let log = fs::read_to_string(directory.path().join(format!("{home}.log"))).unwrap();
        assert!(log.trim_end().ends_with("stopped") && !log.contains("ERROR"), "{home}: {log}");
    }
    // The genesis names a key that north has since deleted, and does not name centre at all.
    let files = || bash(&fhs, directory.path(), &["-c", "ls -lR --full-time */data"]).stdout;
    let before = files();
    for (home, role) in [("north", "validator north"), ("centre", "validator centre")] {
        assert!(fhs.run(&["doctor", "--home", home]).ok().contains(role));
    }
    assert_eq!(files(), before, "the doctor changes nothing");
}

#[test]
fn the_signer_guide_runs_as_it_is_written() {
    let (ports, (directory, fhs)) = (Ports::reserve(50), scratch());
    let output = rehearse(&fhs, directory.path(), &ports, "signer.md");
    for said in ["This node is active, and ready", "Epoch 1 has begun", "has no signer any more"] {
        assert!(output.ok().contains(said), "{said}: {output}");
    }
}

#[test]
fn the_compose_ceremony_makes_one_chain_once() {
    let (directory, fhs) = scratch();
    let script = format!("{ROOT}/deploy/ceremony.sh");
    let hashes = [(); 2].map(|()| {
        bash(&fhs, directory.path(), &[&script, ".", "node0:7600", "node1:7600"]).ok();
        fhs.run(&words("genesis check node1/genesis.json --json")).json()
    });
    assert_eq!(hashes[0], hashes[1]);
    assert_eq!(hashes[0]["validators"], 2);
}

#[test]
fn the_version_names_the_commit_and_the_formats() {
    let (_directory, fhs) = scratch();
    let version = fhs.run(&["version", "--json"]).json();
    let line = fhs.run(&["--version"]).ok().to_owned();
    assert!(line.contains(&format!("commit {};", version["commit"].as_str().unwrap())), "{line}");
    for format in ["genesis", "keys", "consensus", "wire", "database"] {
        assert!(line.contains(&format!("{format} {}", version["formats"][format])), "{line}");
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (_directory, fhs) = scratch();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = fhs.command(&["completions", "bash"]).stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    assert!(fhs.run(&["completions", "zsh"]).ok().contains("--base-port"));
}
