//! Awkward serde shapes, as arguments, step outputs, step errors and results, across a crash.

use std::collections::{BTreeMap, HashMap, HashSet};

use durable::{Payload, Result, Status, Storable, step, workflow};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use support::{act, probe, soon};

use crate::{recovered, run, site};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Narrow(u8),
    Wide(u64),
    Text(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Event {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        note: Option<String>,
        #[serde(flatten)]
        rest: BTreeMap<String, Value>,
    },
}

#[step]
async fn give<T: Storable>(value: T) -> T {
    probe().hit("give");
    value
}

#[step]
async fn throw<E: Storable>(error: E) -> std::result::Result<(), E> {
    probe().hit("throw");
    Err(error)
}

fn is_json(payload: &Payload) -> bool {
    payload.to_json().is_some()
}

/// Values are compared by `Debug`, which unlike `==` tells `-0.0` from `0.0` and finds NaN equal to itself.
macro_rules! shapes {
    ($($name:ident: $type:ty = $value:expr, json: $json:literal;)*) => {
        #[workflow]
        #[allow(clippy::too_many_arguments, clippy::type_complexity)]
        async fn carry($($name: $type),*) -> Result<Vec<[String; 3]>> {
            let seen = vec![$([
                format!("{:?}", give($name.clone()).await),
                format!("{:?}", throw($name.clone()).await.unwrap_err()),
                format!("{:?}", $name),
            ]),*];
            act("end").await?;
            Ok(seen)
        }

        #[tokio::test]
        async fn every_shape_replays_exactly_and_is_json_where_json_can_hold_it() {
            let (seen, history) = recovered(|| carry($($value),*)).await;
            let expected = [$({ let value: $type = $value; (format!("{value:?}"), $json) }),*];
            assert_eq!(seen.len(), expected.len());
            for ((seen, (value, json)), steps) in seen.iter().zip(&expected).zip(history.operations.chunks(2)) {
                assert_eq!(seen.each_ref(), [value; 3]);
                assert_eq!(is_json(steps[0].output.as_ref().unwrap()), *json, "{value}");
            }
        }
    };
}

shapes! {
    unit: () = (), json: true;
    floats: (f64, f64, f32) = (-0.0, 0.1 + 0.2, f32::MIN_POSITIVE), json: true;
    integers: (u64, u128, i128) = (u64::MAX, u128::MAX, i128::MIN), json: true;
    text: String = "nul \0 quote ' \\u0000 \u{1f980}".into(), json: true;
    bytes: Vec<u8> = vec![0, 255], json: true;
    any: Value = json!({"a": [null, 1.0, -1]}), json: true;
    untagged: Vec<Untagged> = vec![Untagged::Narrow(1), Untagged::Wide(300), Untagged::Text("1".into())], json: true;
    tagged: Tagged = Tagged::Event { note: None, rest: [("k".into(), json!([1]))].into() }, json: true;
    not_finite: [f64; 2] = [f64::NAN, f64::NEG_INFINITY], json: false;
    some_none: Option<Option<u8>> = Some(None), json: false;
    some_unit: Option<()> = Some(()), json: false;
    tuple_keys: BTreeMap<(u8, u8), char> = [((1, 2), 'a')].into(), json: false;
}

type Unordered = HashMap<(u8, u8), HashSet<u8>>;

#[workflow]
async fn unordered(map: Unordered) -> Result<Unordered> {
    let map = give(map).await;
    act("end").await?;
    Ok(map)
}

#[tokio::test]
async fn hash_maps_and_sets_come_back_whatever_their_order() {
    let map: Unordered = (0..50).map(|n| ((n, n), (0..n).collect())).collect();
    assert_eq!(recovered(|| unordered(map.clone())).await.0, map);
}

#[step(codec = "bincode")]
async fn bulk(bytes: &[u8]) -> Vec<u8> {
    bytes.to_vec()
}

#[workflow(codec = "bincode")]
async fn copies(bytes: Vec<u8>) -> Result<Vec<u8>> {
    Ok(bulk(&bytes).await)
}

#[tokio::test]
async fn bincode_on_request_stores_bytes_at_their_own_size() {
    let (bytes, history) = run(copies(vec![200; 100_000])).await;
    assert_eq!(bytes, vec![200; 100_000]);
    for payload in [&history.input, history.output.as_ref().unwrap(), history.operations[0].output.as_ref().unwrap()] {
        assert!((100_000..100_100).contains(&payload.size()), "{payload}");
    }
}

#[workflow]
async fn ambiguous(_argument: Untagged) -> Result<()> {
    give(Untagged::Wide(1)).await;
    act("after").await.map(drop)
}

#[tokio::test]
async fn a_value_that_would_replay_differently_fails_on_the_first_run() {
    let site = site().await;
    let engine = site.engine().await;
    let refused = ambiguous(Untagged::Wide(1)).on(&engine).await.unwrap_err();
    assert!(refused.to_string().contains("argument `_argument`"), "{refused}");
    assert!(site.probe.effects().is_empty());

    let failed = soon(ambiguous(Untagged::Narrow(1)).id("run").on(&engine)).await.unwrap_err();
    assert!(failed.to_string().contains("comes back as a different value"), "{failed}");
    assert_eq!(engine.status("run").await.unwrap(), Status::Error);
    assert_eq!(site.probe.effects(), ["give"]);
}
