//! The OpenRPC document, assembled from the API's definition and its types.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use crate::{ErrorKind, RpcError};

const DESCRIPTION: &str = "JSON-RPC 2.0 over HTTP and WebSocket. A subscription needs a WebSocket. \
    It sends `fhs_subscription` notifications, whose `result` is what the method's `x-notification` \
    describes, or at last `{\"error\": ...}` or `{\"end\": true}`. Codes from 1001 to 1099 are the \
    application's refusals of a transaction.";

pub(super) const DISCOVER: &str = "rpc.discover";

/// The document while it is being assembled.
pub(super) struct OpenRpc {
    generator: SchemaGenerator,
    methods: Vec<Value>,
}

impl OpenRpc {
    /// The document of what `describe` adds, and of an application's `own` methods by name alone.
    pub(super) fn assemble(describe: fn(&mut Self), mut own: Vec<&str>) -> Box<RawValue> {
        let settings = SchemaSettings::draft07().for_serialize().with(|settings| {
            settings.definitions_path = "/components/schemas".into();
        });
        let mut document = Self { generator: settings.into_generator(), methods: Vec::new() };
        describe(&mut document);
        own.sort_unstable();
        for name in own {
            document.method::<Value>(
                name,
                &["The chain's application defines this one."],
                Vec::new(),
            );
        }
        document.method::<Map<String, Value>>(DISCOVER, &["This document."], Vec::new());
        document.schema::<RpcError>();

        let errors = ErrorKind::DESCRIBED.iter().map(|&(kind, description)| {
            let RpcError { code, message, data } = kind.error(description.trim());
            (kind.to_string(), json!({ "code": code, "message": message, "data": data }))
        });
        let document = json!({
            "openrpc": "1.3.2",
            "info": { "title": "fhs", "version": env!("CARGO_PKG_VERSION"), "description": DESCRIPTION },
            "methods": document.methods,
            "components": {
                "schemas": document.generator.take_definitions(true),
                "errors": errors.collect::<Map<_, _>>(),
            },
        });
        serde_json::value::to_raw_value(&document).expect("it is JSON already")
    }

    fn schema<T: JsonSchema>(&mut self) -> Schema {
        self.generator.subschema_for::<T>()
    }

    /// Describes a parameter. One that may be null may be left out.
    pub(super) fn param<T: JsonSchema>(&mut self, name: &str) -> Value {
        let schema = self.schema::<T>().to_value();
        let is_null = |kind: &Value| kind == "null" || kind["type"] == "null";
        let allows_null =
            |key| schema[key].as_array().is_some_and(|kinds| kinds.iter().any(is_null));
        let required = !allows_null("type") && !allows_null("anyOf");
        json!({ "name": name, "required": required, "schema": schema })
    }

    /// Adds a method that returns a `T`. `lines` are those of its comment.
    pub(super) fn method<T: JsonSchema>(&mut self, name: &str, lines: &[&str], params: Vec<Value>) {
        let result = self.schema::<T>();
        self.add(name, lines, params, result);
    }

    /// Adds a method that starts a stream of `T`.
    pub(super) fn subscription<T: JsonSchema>(
        &mut self,
        name: &str,
        lines: &[&str],
        params: Vec<Value>,
    ) {
        let (id, item) = (self.schema::<u64>(), self.schema::<T>());
        self.add(name, lines, params, id)["x-notification"] = item.to_value();
    }

    fn add(
        &mut self,
        name: &str,
        lines: &[&str],
        params: Vec<Value>,
        result: Schema,
    ) -> &mut Value {
        let lines: Vec<_> = lines.iter().map(|line| line.trim()).collect();
        self.methods.push_mut(json!({
            "name": name,
            "description": lines.join("\n"),
            "paramStructure": "either",
            "params": params,
            "result": { "name": "result", "schema": result },
        }))
    }
}
