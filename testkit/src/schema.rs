//! Checks JSON against a schema.

use serde_json::Value;

/// Each way in which `value` departs from `schema`, which is of draft 7.
#[track_caller]
pub fn schema_faults(schema: &Value, value: &Value) -> Vec<String> {
    let options = jsonschema::draft7::options().should_validate_formats(true);
    let validator = options.build(schema).expect("a valid schema");
    validator
        .iter_errors(value)
        .map(|fault| format!("{}: {fault:.300}", fault.instance_path()))
        .collect()
}
