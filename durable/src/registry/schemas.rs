//! Gathers the JSON Schema of a tool's arguments. Without the feature `schemars` nothing asks for one.

use super::Probe;
use crate::codec::Storable;

#[derive(Default)]
pub struct Parameters {
    #[cfg(feature = "schemars")]
    gathered: gather::Gathered,
}

pub trait WithSchema {
    fn describe(&self, name: &'static str, parameters: &mut Parameters);
}

#[cfg(feature = "schemars")]
impl<T: Storable + schemars::JsonSchema> WithSchema for &&Probe<T> {
    fn describe(&self, name: &'static str, parameters: &mut Parameters) {
        parameters.add::<T>(name, Some(schemars::SchemaGenerator::subschema_for::<T>));
    }
}

/// Features add up across a build, so turning `schemars` on must not break a tool whose types lack it.
pub trait WithoutSchema {
    fn describe(&self, name: &'static str, parameters: &mut Parameters);
}

impl<T: Storable> WithoutSchema for &Probe<T> {
    fn describe(&self, _name: &'static str, _parameters: &mut Parameters) {
        #[cfg(feature = "schemars")]
        _parameters.add::<T>(_name, None);
    }
}

/// Such a tool does not compile, for a reason that is given elsewhere.
pub trait NotStorable {
    fn describe(&self, _: &'static str, _: &mut Parameters) {}
}

impl<T> NotStorable for Probe<T> {}

#[cfg(feature = "schemars")]
mod gather {
    use schemars::generate::SchemaSettings;
    use schemars::{Schema, SchemaGenerator};
    use serde_json::{Map, Value, json};

    use super::{Parameters, Storable};
    use crate::registry::{Tool, ToolDef};

    pub(super) struct Gathered {
        generator: SchemaGenerator,
        /// Each with its schema, if its type has one, and whether it must be given.
        arguments: Vec<(&'static str, Option<Value>, bool)>,
    }

    impl Default for Gathered {
        fn default() -> Self {
            // Not every model's API follows references.
            let settings = SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
            Self { generator: settings.into_generator(), arguments: Vec::new() }
        }
    }

    impl Parameters {
        pub(super) fn add<T: Storable>(
            &mut self,
            name: &'static str,
            schema: Option<fn(&mut SchemaGenerator) -> Schema>,
        ) {
            let schema = schema.map(|schema| schema(&mut self.gathered.generator).to_value());
            // An argument that is left out reads as null.
            self.gathered.arguments.push((name, schema, serde_json::from_str::<T>("null").is_err()));
        }
    }

    impl Tool {
        /// The JSON Schema (2020-12) of the object that holds its arguments, as a model's API wants it.
        ///
        /// An argument whose type does not implement `schemars::JsonSchema` is described as any value, with a warning
        /// in the log.
        pub fn schema(&self) -> Value {
            let mut parameters = Parameters::default();
            let def = inventory::iter::<ToolDef>().find(|def| def.name == self.name);
            def.inspect(|def| (def.describe)(&mut parameters));
            let Gathered { mut generator, arguments } = parameters.gathered;
            let required: Vec<&str> = arguments.iter().filter(|(.., needed)| *needed).map(|(name, ..)| *name).collect();
            let property = |((name, schema, _), (_, rust)): ((&str, Option<Value>, bool), &(&str, &str))| {
                let schema = schema.unwrap_or_else(|| {
                    tracing::warn!(tool = self.name, name, "derive schemars::JsonSchema for {rust}, to describe it");
                    json!({ "description": format!("a value of the Rust type {rust}") })
                });
                (name.to_owned(), schema)
            };
            let properties: Map<String, Value> = arguments.into_iter().zip(self.parameters).map(property).collect();
            let mut schema = json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false });
            if !generator.definitions().is_empty() {
                schema["$defs"] = generator.take_definitions(true).into();
            }
            schema
        }
    }
}
