//! bincode, or the reason for its absence.

pub(super) use imp::{read, write};

#[cfg(feature = "bincode")]
mod imp {
    use bincode::config::Config;
    use bincode::error::DecodeError;
    use serde::Serialize;
    use serde::de::DeserializeOwned;

    /// No payload is larger, so a length above this is damage and must not be allocated.
    const LIMIT: usize = 256 << 20;

    /// Part of the stored format: changing it strands every stored value.
    fn config() -> impl Config {
        bincode::config::standard().with_limit::<LIMIT>()
    }

    pub fn write<T: Serialize + ?Sized>(value: &T, size_hint: usize) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::with_capacity(size_hint);
        bincode::serde::encode_into_std_write(value, &mut bytes, config()).map_err(|error| match error {
            bincode::error::EncodeError::Serde(_) => "a flattened field or a sequence has no known length".to_owned(),
            other => other.to_string(),
        })?;
        Ok(bytes)
    }

    pub fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
        match bincode::serde::decode_from_slice(bytes, config()) {
            Ok((value, used)) if used == bytes.len() => Ok(value),
            Ok((_, used)) => Err(format!("{} bytes of bincode are left over", bytes.len() - used)),
            Err(DecodeError::Serde(_)) => {
                Err("bincode cannot decode `serde_json::Value`, `untagged`, `tag` or `flatten`".to_owned())
            }
            Err(DecodeError::UnexpectedEnd { .. }) => Err("the bincode ends too early".to_owned()),
            Err(DecodeError::LimitExceeded) => Err(format!("the bincode needs more than {} MiB", LIMIT >> 20)),
            Err(other) => Err(other.to_string()),
        }
    }
}

#[cfg(not(feature = "bincode"))]
mod imp {
    const ABSENT: &str = "it needs the `bincode` feature of durable-pg, which is off";

    pub fn write<T: ?Sized>(_: &T, _: usize) -> Result<Vec<u8>, String> {
        Err(ABSENT.to_owned())
    }

    pub fn read<T>(_: &[u8]) -> Result<T, String> {
        Err(ABSENT.to_owned())
    }
}
