//! Settings by name, from flags and from the environment.

use fhs_genesis::{Problem, text};
use toml::{Table, Value};

use super::Config;
use super::template::{self, Setting};

impl Config {
    /// Changes the setting `table.key`. Text needs no quotes, and a list may be written `a,b`. An
    /// empty value restores the default. Call [`Config::check`] after the last change.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Problem> {
        let Some(setting) = template::settings().find(|setting| setting.name() == name) else {
            let advice = advice(name, template::settings().map(|setting| setting.name()));
            return Err(Problem::new(format!("there is no setting {name:?}{advice}")));
        };
        self.assign(&setting, value).map_err(|cause| Problem::at(name, cause))
    }

    /// Applies each `FHS_TABLE_KEY` among `variables`, as [`Config::set`] would.
    ///
    /// Gives a warning for each that names a table and no key of it. That is no error, because
    /// Kubernetes makes such variables from the names of services.
    pub fn set_from_environment(
        &mut self,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Vec<String>, Problem> {
        let settings: Vec<_> = template::settings().collect();
        let mut warnings = Vec::new();
        for (name, value) in variables {
            let in_table =
                |it: &Setting| name.starts_with(&format!("FHS_{}_", it.table.to_uppercase()));
            if let Some(setting) = settings.iter().find(|setting| setting.variable() == name) {
                self.assign(setting, &value).map_err(|cause| Problem::at(name, cause))?;
            } else if settings.iter().any(in_table) {
                let advice = advice(&name, settings.iter().map(Setting::variable));
                warnings.push(format!("{name} is not a setting, and is ignored{advice}"));
            }
        }
        Ok(warnings)
    }

    fn assign(&mut self, setting: &Setting, text: &str) -> Result<(), String> {
        let mut tables = Table::try_from(&*self).map_err(|cause| cause.to_string())?;
        let table = tables.get_mut(setting.table).and_then(Value::as_table_mut);
        let table = table.expect("the template has the config's tables");
        match text.trim() {
            "" => table.remove(setting.key),
            text => table.insert(setting.key.into(), value_like(&setting.value, text)),
        };
        *self = text::parse_toml(&tables.to_string()).map_err(|it| it.cause().to_owned())?;
        Ok(())
    }
}

/// `text` as a value of the same type as `example`. If it is not one, parsing the config says so.
fn value_like(example: &Value, text: &str) -> Value {
    match (example, text.parse()) {
        (_, Ok(value @ Value::String(_))) if example.is_str() => value,
        (Value::String(_), _) => text.into(),
        (Value::Array(_), _) if !text.starts_with('[') => {
            text.split(',').collect::<Vec<_>>().into()
        }
        (_, parsed) => parsed.unwrap_or_else(|_| text.into()),
    }
}

fn advice(name: &str, known: impl Iterator<Item = String>) -> String {
    let known: Vec<_> = known.collect();
    let nearest = text::nearest(name, known.iter().map(String::as_str));
    nearest.map(|nearest| format!("; did you mean {nearest}?")).unwrap_or_default()
}

/// A key that is added at the end of the file lands in the last table. Says where it belongs.
pub(super) fn name_the_table(problem: Problem) -> Problem {
    let is_stray = |it: &Setting| problem.cause().starts_with(&format!("unknown key {:?}", it.key));
    let tables: Vec<_> = template::settings().filter(is_stray).map(|it| it.table).collect();
    let message = problem.to_string();
    match message.split_once("; ") {
        Some((start, _)) if !tables.is_empty() => {
            Problem::new(format!("{start}; it belongs under [{}]", tables.join("] or [")))
        }
        _ => problem,
    }
}
