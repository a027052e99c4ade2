//! A model of both variants, small enough to search whole: four validators of equal weight, of
//! which one is Byzantine and is the primary of every view.
//!
//! [`state`] holds what the honest three have signed, and [`rules`] says what they may sign next.
//! [`search`] tries it all, and [`likeness`] spares it states that teach nothing new. The tests play
//! the model's traces on the real `Replica`. `docs/testing.md` states what is and is not covered.

mod likeness;
#[cfg(test)]
mod replay;
mod rules;
mod search;
mod state;
#[cfg(test)]
mod tests;

use std::io::Write;
use std::process::ExitCode;

use clap::value_parser;
use fhs_consensus::Protocol;
use serde_json::json;

use self::rules::{Harm, Rule, Rules};
use self::search::{MOST_VIEWS, Order, Outcome, search};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Search the basic variant, not the pipelined one
    #[arg(long)]
    basic: bool,
    /// Switch this rule off, and show the fork that follows
    #[arg(long, value_name = "RULE")]
    without: Option<Rule>,
    /// Stop after this many views [default: when a view brings no new state]
    #[arg(long, value_parser = value_parser!(u8).range(1..=i64::from(MOST_VIEWS)))]
    views: Option<u8>,
    /// Let validators sign in any order, with no failovers, and merge states only by symmetry
    #[arg(long, requires = "views")]
    interleaved: bool,
}

pub(crate) fn run(options: &Options, as_json: bool) -> anyhow::Result<ExitCode> {
    let protocol = if options.basic { Protocol::Basic } else { Protocol::Pipelined };
    let order = if options.interleaved { Order::Interleaved } else { Order::ByView };
    let sought = if options.without.is_some() { Harm::Fork } else { Harm::Rival };
    let (rules, views) =
        (Rules { protocol, without: options.without }, options.views.unwrap_or(MOST_VIEWS));
    let Outcome { states, is_unbounded, found } = search(rules, order, views, sought);

    let harm = found.as_ref().map(|(harm, _)| match harm {
        Harm::Rival => "a QC for the rival of a committed block",
        Harm::Fork => "a fork",
    });
    let trace: Vec<_> =
        found.iter().flat_map(|(_, steps)| steps).map(ToString::to_string).collect();
    let report = match harm {
        _ if as_json => {
            let views = (harm.is_none() && !is_unbounded).then_some(views);
            json!({ "states": states, "bound": views, "found": harm, "trace": trace }).to_string()
        }
        Some(harm) => format!("{states} states, and then {harm}:\n  {}", trace.join("\n  ")),
        None if is_unbounded => format!("{states} states, and no fork in any number of views"),
        None => format!("{states} states, and no fork in {views} views"),
    };
    writeln!(std::io::stdout(), "{report}")?;
    Ok(ExitCode::from(u8::from(harm.is_some())))
}
