//! The JSON Schemas of tools.

use durable::step;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

#[derive(Serialize, Deserialize, JsonSchema)]
struct Stop {
    /// Where to.
    city: String,
    then: Option<Box<Stop>>,
}

#[derive(Serialize, Deserialize)]
struct Undescribed(u8);

#[step(tool)]
async fn plan(name: &str, seats: &[u8], direct: Option<bool>, first: Stop, extra: Undescribed) -> String {
    format!("{name} {seats:?} {direct:?} {} {}", first.city, extra.0)
}

#[test]
fn a_tool_describes_its_arguments_by_their_types() {
    let schema = durable::tools().iter().find(|tool| tool.name == "plan").unwrap().schema();
    assert_eq!(schema["required"], json!(["name", "seats", "first", "extra"]));
    assert_eq!((&schema["type"], &schema["additionalProperties"]), (&json!("object"), &json!(false)));
    let properties = &schema["properties"];
    assert_eq!(properties["name"], json!({"type": "string"}));
    assert_eq!(
        (&properties["seats"]["type"], &properties["seats"]["items"]["maximum"]),
        (&json!("array"), &json!(255))
    );
    assert_eq!(properties["direct"]["type"], json!(["boolean", "null"]));
    assert_eq!(properties["first"]["properties"]["city"]["description"], "Where to.");
    let again = properties["first"]["properties"]["then"]["anyOf"][0]["$ref"].as_str().unwrap();
    assert_eq!(schema.pointer(&again[1..]).unwrap()["required"], json!(["city"]));
    assert_eq!(properties["extra"], json!({"description": "a value of the Rust type Undescribed"}));
}
