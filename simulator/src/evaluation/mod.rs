//! The paper's evaluation: Fast-HotStuff against three-chain HotStuff, on one network model.

mod batches;
mod costs;
mod experiment;
mod fast;
mod hotstuff;
mod report;
mod threshold;

use std::fs;
use std::path::PathBuf;

use anyhow::Context;

use self::report::Report;

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Options {
    /// The page whose tables are replaced. Plots go in a directory of the same name beside it
    #[arg(long, default_value = "docs/evaluation.md")]
    page: PathBuf,
    /// The network sizes. The smallest is also used for the growing forking attack
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "40,70,100,130,160",
        value_parser = clap::value_parser!(u16).range(7..=512),
    )]
    sizes: Vec<u16>,
}

/// Runs every experiment, and returns the files that it wrote.
pub(crate) fn run(options: &Options) -> anyhow::Result<Vec<PathBuf>> {
    let path = &options.page;
    let mut page =
        fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut sizes: Vec<_> = options.sizes.iter().copied().map(usize::from).collect();
    sizes.sort_unstable();
    sizes.dedup();

    let Report { tables, plots } = Report::compile(&sizes)?;
    for (name, table) in tables {
        page = with_table(&page, name, &table)
            .with_context(|| format!("{} has no place for the table {name:?}", path.display()))?;
    }
    let directory = path.with_extension("");
    fs::create_dir_all(&directory)
        .with_context(|| format!("cannot create {}", directory.display()))?;
    let plots = plots.into_iter().map(|(name, svg)| (directory.join(format!("{name}.svg")), svg));
    let write = |(path, text): (PathBuf, String)| {
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    };
    plots.chain([(path.clone(), page)]).map(write).collect()
}

/// Replaces what stands between `<!-- table NAME -->` and the next `<!-- end -->`.
fn with_table(page: &str, name: &str, table: &str) -> Option<String> {
    let (opening, closing) = (format!("<!-- table {name} -->"), "<!-- end -->");
    let (before, rest) = page.split_once(&opening)?;
    let (_, after) = rest.split_once(closing)?;
    Some(format!("{before}{opening}\n{table}{closing}{after}"))
}
