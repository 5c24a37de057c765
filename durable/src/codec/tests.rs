use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet};
use std::fmt::Debug;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::payload::MIXED;
use super::*;

#[track_caller]
fn comes_back<T: Storable + PartialEq + Debug>(value: T, tag: i16) {
    let payload = encode(&value, Codec::Auto).unwrap();
    assert_eq!(payload.tag(), tag, "{value:?}");
    assert_eq!(payload.decode::<T>().unwrap(), value);
    assert_eq!(encode_ref(&value).unwrap(), payload, "the walk alone picks the same codec");
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Unit;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Wrapper(Option<u8>);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum External {
    Unit,
    Newtype(u8),
    Tuple(u8, u8),
    Struct { field: u8 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Internal {
    Reading { value: f64 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Narrow(u8),
    Wide(u64),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flattened {
    id: u8,
    #[serde(flatten)]
    rest: HashMap<String, Value>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Sparse {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    score: f64,
}

#[test]
fn whatever_json_holds_exactly_is_json() {
    comes_back((), JSON);
    comes_back(Unit, JSON);
    comes_back(None::<Option<u8>>, JSON);
    comes_back(Some(Some(1)), JSON);
    comes_back((u64::MAX, i64::MIN, u128::MAX, i128::MIN), JSON);
    comes_back((0.1f32, 0.1 + 0.2, f64::MIN_POSITIVE, f64::MAX, 5e-324), JSON);
    comes_back(("nul \0, quote \" and \u{1f980}".to_owned(), '\0'), JSON);
    comes_back(vec![0u8, 255], JSON);
    comes_back([External::Unit, External::Newtype(1), External::Tuple(1, 2), External::Struct { field: 1 }], JSON);
    comes_back(Internal::Reading { value: 1.5 }, JSON);
    comes_back([Untagged::Narrow(1), Untagged::Wide(300)], JSON);
    comes_back(Flattened { id: 1, rest: HashMap::from([("a".into(), json!([null]))]) }, JSON);
    comes_back(Sparse { note: None, score: 1.0 }, JSON);
    comes_back(json!({"a": [1, -1, 1.0, null, {"b": "c"}]}), JSON);
    comes_back(BTreeMap::from([(-1, true)]), JSON);
    comes_back(Ok::<(), String>(()), JSON);
    comes_back((uuid::Uuid::max(), std::time::Duration::MAX), JSON);
}

#[test]
fn negative_zero_keeps_its_sign() {
    assert!(round_trip(&-0.0f64, Codec::Json).unwrap().1.is_sign_negative());
}

#[test]
fn the_order_of_maps_and_sets_does_not_matter() {
    comes_back((0..200).map(|n| (n, (0..n).collect())).collect::<HashMap<u32, HashSet<u32>>>(), JSON);
    assert_eq!(encode(&(0..200).collect::<BinaryHeap<u32>>(), Codec::Auto).unwrap().tag(), JSON);
}

#[test]
fn values_that_differ_have_different_fingerprints() {
    fn print(value: impl Serialize) -> u64 {
        Shape::of(&value).unwrap().fingerprint
    }
    let prints = [
        print(()),
        print(Unit),
        print(None::<u8>),
        print(Some(())),
        print(0u8),
        print(0u64),
        print(0.0),
        print(-0.0),
        print(""),
        print((1, 2)),
        print((2, 1)),
        print(Vec::<u8>::new()),
        print(vec![0u8]),
        print(vec![0u8, 0]),
        print(vec![1u8, 4]),
        print(vec![2u8, 3]),
        print(BTreeMap::from([(1, 2), (3, 4)])),
        print(BTreeMap::from([(1, 4), (3, 2)])),
    ];
    assert_eq!(HashSet::from(prints).len(), prints.len());
}

#[test]
fn a_value_that_no_codec_brings_back_is_refused_with_each_reason() {
    let error = encode(&Untagged::Wide(1), Codec::Auto).unwrap_err().to_string();
    assert!(error.contains("Untagged") && error.contains("as JSON, it comes back as a different value"), "{error}");
    assert!(error.contains("as bincode"), "{error}");
    assert!(encode(&Internal::Reading { value: f64::NAN }, Codec::Auto).is_err());
    assert!(encode(&Some(Value::Null), Codec::Auto).is_err());
    assert!(encode_ref(&Sparse { note: None, score: f64::NAN }).is_err());
}

#[test]
fn asking_for_json_never_gives_bincode() {
    let error = encode(&f64::NAN, Codec::Json).unwrap_err().to_string();
    assert!(error.contains("NaN") && error.contains("remove `codec = \"json\"`"), "{error}");
}

#[test]
fn a_failing_serializer_is_quoted() {
    let cell = std::cell::RefCell::new(1);
    let _borrowed = cell.borrow_mut();
    assert!(encode(&cell, Codec::Auto).unwrap_err().to_string().contains("already mutably borrowed"));
}

#[test]
fn an_unknown_tag_fails_only_when_decoded() {
    let payload = Payload::from_parts(9, b"1".to_vec());
    assert_eq!(payload.to_json(), None);
    assert_eq!(payload.to_string(), "<codec 9, 1 bytes>");
    assert!(payload.decode::<u8>().unwrap_err().to_string().contains("codec 9"));
}

#[test]
fn display_is_json_that_a_terminal_will_not_obey() {
    assert_eq!(encode_ref("\u{1b}[2J\u{9b}é").unwrap().to_string(), r#""\u001b[2J\u009bé""#);
    assert_eq!(Payload::from_parts(JSON, b"\x1b[2J".to_vec()).to_string(), "<invalid JSON, 4 bytes>");
}

#[test]
fn an_export_is_readable_where_it_can_be() {
    let exported = |payload| serde_json::to_value::<Payload>(payload).unwrap();
    assert_eq!(exported(Payload::from_json(&json!([1]))), json!({"codec": "json", "value": [1]}));
    assert_eq!(exported(Payload::from_parts(BINCODE, vec![1])), json!({"codec": "bincode", "base64": "AQ=="}));
}

#[test]
fn json_from_postgres_is_exported_as_json_unless_that_would_round_it() {
    let exported = |text: &str| serde_json::to_value(Payload::from_parts(JSON, text.into())).unwrap();
    let spaced = r#"{"price": 19.90, "tiny": 0.0000001, "none": 0.00, "say": ["a, \" b\\", true]}"#;
    assert_eq!(
        exported(spaced)["value"],
        json!({"price": 19.9, "tiny": 1e-7, "none": 0.0, "say": ["a, \" b\\", true]})
    );
    for long in [r#"{"a": 0.12345678901234567890123}"#, r#"{"a": 123456789012345678901234567890}"#] {
        assert!(exported(long)["base64"].is_string(), "{long}");
    }
}

#[test]
fn every_payload_survives_an_export_byte_for_byte() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Document {
        Step { output: Payload },
    }
    let deep = "[".repeat(127) + &"]".repeat(127);
    let json = ["null", r#"{"z":1,"a":0.1}"#, &u128::MAX.to_string(), "{broken", "1,2", "1 x", "", &deep];
    let json = json.map(|text| Payload::from_parts(JSON, text.into()));
    for output in json.into_iter().chain([JSON, BINCODE, MIXED, -7].map(|tag| Payload::from_parts(tag, vec![255]))) {
        let document = Document::Step { output };
        let text = serde_json::to_string_pretty(&document).unwrap();
        assert_eq!(serde_json::from_str::<Document>(&text).unwrap(), document);
    }
}

#[test]
fn json_arguments_are_a_plain_object() {
    assert_eq!(Arguments::new().finish().unwrap().to_string(), "{}");
    let input = Arguments::new().with("b", &u128::MAX, Codec::Auto).with("a", &[1], Codec::Auto).finish().unwrap();
    assert_eq!(input.to_string(), format!(r#"{{"b":{},"a":[1]}}"#, u128::MAX));
    let reader = ArgumentReader::new(&input).unwrap();
    assert_eq!(reader.get::<u128>("b").unwrap(), u128::MAX);
    assert_eq!(reader.names().collect::<Vec<_>>(), ["a", "b"]);
}

#[test]
fn a_missing_argument_is_none_or_an_error_that_names_it() {
    let input = Payload::from_json(&json!({"count": "three"}));
    let reader = ArgumentReader::new(&input).unwrap();
    assert_eq!(reader.get::<Option<u8>>("coupon").unwrap(), None);
    assert!(reader.get::<u8>("order").unwrap_err().to_string().contains("`order` of type `u8` is missing"));
    assert!(reader.get::<u8>("count").unwrap_err().to_string().starts_with("argument `count`: "));
    assert!(ArgumentReader::new(&Payload::from_json(&json!([1]))).is_err());
}

#[test]
fn an_argument_that_cannot_be_stored_is_named() {
    let arguments = Arguments::new().with("ratio", &f64::NAN, Codec::Json).with("fine", &1, Codec::Json);
    assert!(arguments.finish().unwrap_err().to_string().starts_with("argument `ratio`: "));
}

#[cfg(not(feature = "bincode"))]
#[test]
fn without_bincode_the_error_names_the_feature() {
    assert!(encode(&f64::NAN, Codec::Auto).unwrap_err().to_string().contains("`bincode` feature"));
}

#[cfg(feature = "bincode")]
mod with_bincode {
    use super::*;

    #[test]
    fn whatever_json_would_change_is_bincode() {
        comes_back(Some(None::<u8>), BINCODE);
        comes_back(Some(()), BINCODE);
        comes_back(Some(Unit), BINCODE);
        comes_back(Some(Wrapper(None)), BINCODE);
        comes_back(vec![Some(f32::INFINITY)], BINCODE);
        comes_back(HashMap::from([((1, 2), 'a'), ((3, 4), 'b')]), BINCODE);
        let nan = f64::from_bits(f64::NAN.to_bits() | 5);
        assert_eq!(round_trip(&nan, Codec::Auto).unwrap().1.to_bits(), nan.to_bits());
    }

    #[test]
    fn nesting_beyond_the_json_parser_is_bincode() {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        struct Tree(Vec<Tree>);
        let nested = |depth| (1..depth).fold(Tree(vec![]), |inner, _| Tree(vec![inner]));
        comes_back(nested(127), JSON);
        comes_back(nested(128), BINCODE);
    }

    #[test]
    fn asking_for_bincode_gives_json_only_where_bincode_fails() {
        assert_eq!(encode(&vec![200u8; 1000], Codec::Bincode).unwrap().size(), 1003);
        assert_eq!(encode(&json!({"a": 1}), Codec::Bincode).unwrap().tag(), JSON);
        assert_eq!(encode(&Payload::from_json(&json!(1)), Codec::Bincode).unwrap().tag(), BINCODE);
    }

    #[test]
    fn damaged_bincode_is_an_error() {
        let error = |bytes: &[u8]| Payload::from_parts(BINCODE, bytes.into()).decode::<String>().unwrap_err();
        assert!(error(b"\x01ab").to_string().contains("left over"));
        assert!(error(b"\x05ab").to_string().contains("too early"));
        assert!(error(b"\xfd\0\0\0\0\0\0\0\x01").to_string().contains("256 MiB"));
    }

    #[test]
    fn one_binary_argument_leaves_the_others_readable() {
        let input = Arguments::new().with("id", &7, Codec::Auto).with("x", &Some(()), Codec::Auto).finish().unwrap();
        assert_eq!(input.tag(), MIXED);
        assert_eq!(input.to_string(), r#"{"id":7,"x":<bincode, 1 bytes>}"#);
        let reader = ArgumentReader::new(&input).unwrap();
        assert_eq!((reader.get("id"), reader.get("x")), (Ok(7), Ok(Some(()))));
        let cut = Payload::from_parts(MIXED, input.bytes()[..input.size() - 1].to_vec());
        assert!(ArgumentReader::new(&cut).is_err());
    }
}

#[test]
fn the_digest_of_arguments_is_exact_and_ignores_only_the_order_of_maps_and_hash_sets() {
    use std::collections::{BTreeMap, HashMap, HashSet};
    fn of<T: Serialize + ?Sized>(value: &T) -> i64 {
        super::Fingerprint::of(value).digest().unwrap().0
    }
    let map = || (0..50).map(|n: u8| (n, u32::from(n) * 7));
    assert_eq!(of(&map().collect::<HashMap<u8, u32>>()), of(&map().collect::<BTreeMap<u8, u32>>()));
    assert_eq!(of(&(0..50).collect::<HashSet<u8>>()), of(&(0..50).rev().collect::<HashSet<u8>>()));
    assert_eq!(of(&7u8), of(&7i128));
    let distinct = [
        of(&u64::MAX),
        of(&(u64::MAX - 1)),
        of(&u128::MAX),
        of(&-1),
        of(&1),
        of(&1.0),
        of(&(1.0 + f64::EPSILON)),
        of(&0.0),
        of(&-0.0),
        of("1"),
        of(&[1, 2]),
        of(&[2, 1]),
        of(&("ab", "c")),
        of(&("a", "bc")),
        of(&Some(None::<u8>)),
        of(&None::<Option<u8>>),
        of(&BTreeMap::from([(1, 2), (3, 4)])),
        of(&BTreeMap::from([(1, 4), (3, 2)])),
    ];
    assert_eq!(distinct.iter().collect::<HashSet<_>>().len(), distinct.len());
    // Digests are stored.
    assert_eq!(of(&("ann", 100, 0.5, Some(true), BTreeMap::from([("a", [-1])]))), -7519663459727466210);
}
