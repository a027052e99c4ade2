//! The commented config file. It is also the list of all settings, which a test holds it to.

use toml::{Table, Value};

use super::Config;

const TEMPLATE: &str = include_str!("template.toml");

/// One `#key = value` line of the template.
pub(super) struct Setting {
    pub(super) table: &'static str,
    pub(super) key: &'static str,
    /// The default, or for a setting that has none, an example.
    pub(super) value: Value,
}

impl Setting {
    /// `table.key`.
    pub(super) fn name(&self) -> String {
        format!("{}.{}", self.table, self.key)
    }

    /// `FHS_TABLE_KEY`.
    pub(super) fn variable(&self) -> String {
        format!("FHS_{}_{}", self.table, self.key).to_uppercase()
    }

    /// Its value among `tables`, unless it is unset.
    pub(super) fn find<'a>(&self, tables: &'a Table) -> Option<&'a Value> {
        tables.get(self.table)?.get(self.key)
    }
}

fn lines() -> impl Iterator<Item = (&'static str, Option<Setting>)> {
    let mut table = "";
    TEMPLATE.lines().map(move |line| {
        table = line.strip_prefix('[').map_or(table, |rest| rest.trim_end_matches(']'));
        let assignment = line.strip_prefix('#').filter(|rest| !rest.starts_with(' '));
        let setting = assignment.and_then(|text| text.split_once(" = ")).map(|(key, value)| {
            Setting { table, key, value: value.parse().expect("the template's values are TOML") }
        });
        (line, setting)
    })
}

pub(super) fn settings() -> impl Iterator<Item = Setting> {
    lines().filter_map(|(_, setting)| setting)
}

/// Defaults stay commented out, so that a later release can improve them.
pub(super) fn render(config: &Config) -> String {
    let tables = |config| Table::try_from(config).expect("a checked config fits in TOML");
    let (chosen, defaults) = (tables(config), tables(&Config::default()));
    let assignment = |setting: Setting| {
        let value = setting.find(&chosen)?;
        let is_spelled_out = setting.key == "listen" || Some(value) != setting.find(&defaults);
        is_spelled_out.then(|| format!("{} = {value}\n", setting.key))
    };
    lines().map(|(line, it)| it.and_then(assignment).unwrap_or(format!("{line}\n"))).collect()
}
