//! What a call's arguments say about which call it is.
//!
//! The digest is stored, so the way it is computed may never change. It is exact for every number, and the same
//! whatever the order of a map or a hash set, the width of an integer or the name of a type.

use std::fmt::Display;

use serde::ser::{self, Serialize, Serializer};
use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Digests of the first few words and integers in some values. They show that two calls concern the same thing.
pub(crate) type Words = SmallVec<[u32; 4]>;

const MOST_WORDS: usize = 16;

/// A longer text is content rather than a name.
const LONGEST_NAME: usize = 128;

/// A value that is nested deeper, as a cycle is, counts as unreadable.
const DEEPEST: usize = 256;

pub(crate) type Hashes = SmallVec<[u64; 4]>;

/// A call's arguments, as far as the engine can read them.
#[derive(Clone, Debug, Default)]
pub struct Fingerprint {
    /// A hash of each readable argument.
    pub(crate) parts: Hashes,
    opaque: bool,
    pub(crate) words: Words,
}

/// The stored form of a [`Fingerprint`]: 62 bits of hash, and whether there were readable and opaque arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct Digest(pub i64);

impl Digest {
    const OPAQUE: i64 = 1;
    const READABLE: i64 = 2;

    fn hash_of(parts: impl Iterator<Item = u64>) -> i64 {
        (parts.fold(0, mix) << 2) as i64
    }

    /// Whether its readable arguments are these.
    pub fn is_of(self, parts: impl Iterator<Item = u64>) -> bool {
        self.0 & !(Self::READABLE | Self::OPAQUE) == Self::hash_of(parts)
    }

    /// Some argument could not be read, so equal digests do not show equal calls.
    pub fn is_partial(self) -> bool {
        self.0 & Self::OPAQUE != 0
    }

    pub fn has_readable(self) -> bool {
        self.0 & Self::READABLE != 0
    }
}

impl Fingerprint {
    pub(crate) fn of<T: Serialize + ?Sized>(argument: &T) -> Self {
        Self::default().with(argument)
    }

    pub(crate) fn opaque() -> Self {
        Self { opaque: true, ..Self::default() }
    }

    pub(crate) fn with<T: Serialize + ?Sized>(mut self, argument: &T) -> Self {
        self.add(argument);
        self
    }

    pub(crate) fn add<T: Serialize + ?Sized>(&mut self, argument: &T) {
        match argument.serialize(&mut Walk { words: &mut self.words, depth: 0 }) {
            Ok(hash) => self.parts.push(hash),
            Err(Unreadable) => self.opaque = true,
        }
    }

    pub(crate) fn add_opaque(&mut self) {
        self.opaque = true;
    }

    /// `None` for a call without arguments.
    pub(crate) fn digest(&self) -> Option<Digest> {
        let readable = if self.parts.is_empty() { 0 } else { Digest::READABLE };
        let opaque = if self.opaque { Digest::OPAQUE } else { 0 };
        (readable | opaque != 0).then(|| Digest(Digest::hash_of(self.parts.iter().copied()) | readable | opaque))
    }
}

/// The SplitMix64 finalizer over both words. Idempotency keys derive from it too.
pub(crate) fn mix(state: u64, word: u64) -> u64 {
    let mut x = (state.rotate_left(23) ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// The digests of the words of `text`. A number has the same one as a word and as an integer.
pub(crate) fn words_of(text: &str) -> impl Iterator<Item = u32> {
    let digest = |word: &str| word.parse().map_or_else(|_| xxh3_64(word.as_bytes()) as u32, word_of_number);
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(digest)
}

pub(crate) fn word_of_number(number: u64) -> u32 {
    mix(Tag::Integer as u64, number) as u32
}

#[derive(Clone, Copy)]
enum Tag {
    Nothing = 1,
    Bool = 2,
    Integer = 3,
    Negative = 4,
    Float = 5,
    Text = 6,
    Bytes = 7,
    Some = 8,
    Sequence = 9,
    Unordered = 10,
}

#[derive(Debug, thiserror::Error)]
#[error("the value cannot be read")]
struct Unreadable;

impl ser::Error for Unreadable {
    fn custom<T: Display>(_: T) -> Self {
        Self
    }
}

type Walked = Result<u64, Unreadable>;

struct Walk<'a> {
    words: &'a mut Words,
    depth: usize,
}

fn text(text: &str) -> u64 {
    xxh3_64_with_seed(text.as_bytes(), Tag::Text as u64)
}

impl<'a> Walk<'a> {
    fn integer(&mut self, negative: bool, size: u128) -> Walked {
        if self.words.len() < MOST_WORDS {
            self.words.push(word_of_number(size as u64));
        }
        let sign = if negative { Tag::Negative } else { Tag::Integer };
        Ok(mix(mix(sign as u64, (size >> 64) as u64), size as u64))
    }

    fn inner<T: Serialize + ?Sized>(&mut self, value: &T) -> Walked {
        if self.depth == DEEPEST {
            return Err(Unreadable);
        }
        self.depth += 1;
        let walked = value.serialize(&mut *self);
        self.depth -= 1;
        walked
    }

    fn parts<'w>(&'w mut self, head: u64) -> Result<Parts<'w, 'a>, Unreadable> {
        Ok(Parts { walk: self, head, body: 0, key: 0 })
    }
}

macro_rules! integers {
    ($($signed:ident($i:ty), $unsigned:ident($u:ty);)*) => {$(
        fn $signed(self, value: $i) -> Walked {
            self.integer(value < 0, value.unsigned_abs().into())
        }

        fn $unsigned(self, value: $u) -> Walked {
            self.integer(false, value.into())
        }
    )*};
}

type Name = &'static str;

impl<'w, 'a> Serializer for &'w mut Walk<'a> {
    type Ok = u64;
    type Error = Unreadable;
    type SerializeSeq = Parts<'w, 'a>;
    type SerializeTuple = Parts<'w, 'a>;
    type SerializeTupleStruct = Parts<'w, 'a>;
    type SerializeTupleVariant = Parts<'w, 'a>;
    type SerializeMap = Parts<'w, 'a>;
    type SerializeStruct = Parts<'w, 'a>;
    type SerializeStructVariant = Parts<'w, 'a>;

    integers! {
        serialize_i8(i8), serialize_u8(u8);
        serialize_i16(i16), serialize_u16(u16);
        serialize_i32(i32), serialize_u32(u32);
        serialize_i64(i64), serialize_u64(u64);
        serialize_i128(i128), serialize_u128(u128);
    }

    fn serialize_bool(self, value: bool) -> Walked {
        Ok(mix(Tag::Bool as u64, value.into()))
    }

    fn serialize_f32(self, value: f32) -> Walked {
        self.serialize_f64(value.into())
    }

    fn serialize_f64(self, value: f64) -> Walked {
        // Which NaN an operation gives depends on the processor.
        Ok(mix(Tag::Float as u64, if value.is_nan() { u64::MAX } else { value.to_bits() }))
    }

    fn serialize_char(self, value: char) -> Walked {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, value: &str) -> Walked {
        if value.len() <= LONGEST_NAME {
            let room = MOST_WORDS.saturating_sub(self.words.len());
            self.words.extend(words_of(value).take(room));
        }
        Ok(text(value))
    }

    fn serialize_bytes(self, value: &[u8]) -> Walked {
        Ok(xxh3_64_with_seed(value, Tag::Bytes as u64))
    }

    fn serialize_none(self) -> Walked {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Walked {
        Ok(mix(Tag::Some as u64, self.inner(value)?))
    }

    fn serialize_unit(self) -> Walked {
        Ok(mix(Tag::Nothing as u64, 0))
    }

    fn serialize_unit_struct(self, _: Name) -> Walked {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: Name, _: u32, variant: Name) -> Walked {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Walked {
        self.inner(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(self, _: Name, _: u32, variant: Name, value: &T) -> Walked {
        Ok(mix(text(variant), self.inner(value)?))
    }

    /// serde shows a set as a sequence, so only the collection's type tells that its order means nothing.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Walked {
        let collection = std::any::type_name::<I>().split('<').next().unwrap_or_default();
        let is_set = collection.ends_with("HashSet");
        let mut parts = self.parts(if is_set { Tag::Unordered } else { Tag::Sequence } as u64)?;
        for item in items {
            if is_set { parts.unordered(0, &item)? } else { parts.ordered(&item)? }
        }
        parts.close()
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Parts<'w, 'a>, Unreadable> {
        self.parts(Tag::Sequence as u64)
    }

    fn serialize_tuple(self, _: usize) -> Result<Parts<'w, 'a>, Unreadable> {
        self.parts(Tag::Sequence as u64)
    }

    fn serialize_tuple_struct(self, _: Name, _: usize) -> Result<Parts<'w, 'a>, Unreadable> {
        self.parts(Tag::Sequence as u64)
    }

    fn serialize_tuple_variant(self, _: Name, _: u32, variant: Name, _: usize) -> Result<Parts<'w, 'a>, Unreadable> {
        self.parts(text(variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Parts<'w, 'a>, Unreadable> {
        self.parts(Tag::Unordered as u64)
    }

    fn serialize_struct(self, _: Name, _: usize) -> Result<Parts<'w, 'a>, Unreadable> {
        self.parts(Tag::Unordered as u64)
    }

    fn serialize_struct_variant(self, _: Name, _: u32, variant: Name, _: usize) -> Result<Parts<'w, 'a>, Unreadable> {
        self.parts(text(variant))
    }
}

/// A sequence, map or struct that is being walked.
struct Parts<'w, 'a> {
    walk: &'w mut Walk<'a>,
    head: u64,
    body: u64,
    /// The hash of the map key whose value comes next.
    key: u64,
}

impl Parts<'_, '_> {
    fn ordered<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Unreadable> {
        self.body = mix(self.body, self.walk.inner(value)?);
        Ok(())
    }

    fn unordered<T: Serialize + ?Sized>(&mut self, key: u64, value: &T) -> Result<(), Unreadable> {
        self.body = self.body.wrapping_add(mix(key, self.walk.inner(value)?));
        Ok(())
    }

    fn close(self) -> Walked {
        Ok(mix(self.head, self.body))
    }
}

macro_rules! parts {
    ($($trait:ident { $($methods:tt)* })*) => {$(
        impl ser::$trait for Parts<'_, '_> {
            type Ok = u64;
            type Error = Unreadable;

            $($methods)*

            fn end(self) -> Walked {
                self.close()
            }
        }
    )*};
    ($($trait:ident::$method:ident),*) => {$(
        parts!($trait {
            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Unreadable> {
                self.ordered(value)
            }
        });
    )*};
    (named $($trait:ident),*) => {$(
        parts!($trait {
            fn serialize_field<T: Serialize + ?Sized>(&mut self, name: Name, value: &T) -> Result<(), Unreadable> {
                self.unordered(text(name), value)
            }
        });
    )*};
}

parts!(SerializeSeq::serialize_element, SerializeTuple::serialize_element);
parts!(SerializeTupleStruct::serialize_field, SerializeTupleVariant::serialize_field);
parts!(named SerializeStruct, SerializeStructVariant);
parts!(SerializeMap {
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Unreadable> {
        self.key = self.walk.inner(key)?;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Unreadable> {
        self.unordered(self.key, value)
    }
});
