//! A payload inside another document, such as an exported history.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error;
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_transcode::{Transcoder, transcode};

use super::payload::{BINCODE, JSON, MIXED, Payload, SEALED};

const NAMES: [(i16, &str); 4] = [(JSON, "json"), (BINCODE, "bincode"), (MIXED, "arguments"), (SEALED, "encrypted")];

/// How many levels of nesting to leave for the document around a value, within the JSON parser's limit.
const HEADROOM: usize = 16;

impl Serialize for Payload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !serializer.is_human_readable() {
            return (self.tag(), self.bytes()).serialize(serializer);
        }
        let mut map = serializer.serialize_map(Some(2))?;
        match NAMES.iter().find(|(tag, _)| *tag == self.tag()) {
            Some((_, name)) => map.serialize_entry("codec", name)?,
            None => map.serialize_entry("codec", &self.tag().to_string())?,
        }
        if self.tag() == JSON && can_be_inlined(self.bytes()) {
            map.serialize_entry("value", &Transcoder::new(&mut serde_json::Deserializer::from_slice(self.bytes())))?;
        } else {
            map.serialize_entry("base64", &STANDARD.encode(self.bytes()))?;
        }
        map.end()
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return Deserialize::deserialize(deserializer).map(|(tag, bytes)| Self::from_parts(tag, bytes));
        }
        let Exported { codec, value, base64 } = Exported::deserialize(deserializer)?;
        let tag = match NAMES.iter().find(|(_, name)| *name == codec) {
            Some((tag, _)) => *tag,
            None => codec.parse().map_err(|_| D::Error::custom(format!("unknown codec {codec:?}")))?,
        };
        let bytes = match (value, base64) {
            (Some(json), None) if tag == JSON => json,
            (None, Some(text)) => STANDARD.decode(text).map_err(D::Error::custom)?,
            _ => return Err(D::Error::custom("a payload needs either `base64` or, if its codec is json, `value`")),
        };
        Ok(Self::from_parts(tag, bytes))
    }
}

#[derive(Deserialize)]
struct Exported {
    codec: String,
    #[serde(default, deserialize_with = "json_text")]
    value: Option<Vec<u8>>,
    base64: Option<String>,
}

/// Unlike a detour through `serde_json::Value`, this keeps the order of keys.
fn json_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<u8>>, D::Error> {
    let mut text = Vec::new();
    transcode(deserializer, &mut serde_json::Serializer::new(&mut text)).map_err(D::Error::custom)?;
    Ok(Some(text))
}

/// Whether an import would rebuild this very value: not so for damaged JSON, long numbers or very deep values.
fn can_be_inlined(json: &[u8]) -> bool {
    let survives = |json: &[u8]| {
        let rebuilt = json_text(&mut serde_json::Deserializer::from_slice(json)).ok().flatten();
        rebuilt.is_some_and(|rebuilt| {
            rebuilt == json || str::from_utf8(json).is_ok_and(|json| rebuilt == tidied(json).as_bytes())
        })
    };
    survives(json) && survives(&[&[b'['; HEADROOM], json, &[b']'; HEADROOM]].concat())
}

/// Valid JSON as this library writes it, where Postgres has spaces and writes `19.90` or `0.00001`.
fn tidied(json: &str) -> String {
    let tidy = |(_, token): (usize, &str)| {
        let digits = token.bytes().filter(u8::is_ascii_digit).collect::<Vec<_>>();
        let is_short = digits.split(|&digit| digit != b'0').next().map_or(0, <[u8]>::len) + 15
            >= digits.iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1);
        let float = token.parse::<f64>().ok().filter(|float| {
            token.contains('.') && is_short && (float.is_normal() || !token.contains(|c| matches!(c, '1'..='9')))
        });
        float.map_or_else(|| token.to_owned(), |float| serde_json::json!(float).to_string())
    };
    super::text::tokens(json).map(tidy).collect()
}
