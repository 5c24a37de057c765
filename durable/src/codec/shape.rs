//! One walk over a value, as serde sees it: a fingerprint to compare it by, and what each codec would lose.
//!
//! Stored types need not be `PartialEq`, and their bytes cannot be compared: two equal hash maps serialize in
//! different orders, while `None` and `Some(None)` give the same JSON.

use std::fmt::Display;
use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;
use serde::ser::{self, Serialize, Serializer};

/// `serde_json` refuses to parse anything deeper.
const JSON_DEPTH: usize = 127;

#[derive(Default)]
pub(super) struct Shape {
    pub fingerprint: u64,
    text_bytes: usize,
    depth: usize,
    lost_in_json: Option<&'static str>,
    skips_fields: bool,
}

impl Shape {
    pub fn of<T: Serialize + ?Sized>(value: &T) -> Result<Self, String> {
        let mut shape = Self::default();
        shape.fingerprint = value.serialize(&mut shape).map_err(|Refused(why)| why)?.hash;
        Ok(shape)
    }

    pub fn fits_json(&self) -> Result<(), &'static str> {
        self.lost_in_json.map_or(Ok(()), Err)
    }

    pub fn fits_bincode(&self) -> Result<(), &'static str> {
        if self.skips_fields { Err("a field left out by `skip_serializing_if` cannot be read back") } else { Ok(()) }
    }

    /// Enough room that a small value, or one long string, is written without growing its buffer.
    pub fn size_hint(&self) -> usize {
        self.text_bytes + 64
    }

    fn float(&mut self, kind: Kind, bits: u64, finite: bool) -> Walked {
        if !finite {
            self.lost_in_json = Some("NaN and infinity become null");
        }
        node(kind, bits)
    }

    /// `levels` is how many JSON arrays or objects this opens.
    fn open(&mut self, kind: Kind, label: impl Hash, levels: usize) -> Result<Parts<'_>, Refused> {
        self.depth += levels;
        if self.depth > JSON_DEPTH {
            self.lost_in_json = Some("it is nested too deeply");
        }
        Ok(Parts { shape: self, levels, head: hash((kind as u8, label)), body: 0, key: 0 })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Refused(String);

impl ser::Error for Refused {
    fn custom<T: Display>(why: T) -> Self {
        Self(why.to_string())
    }
}

pub(super) struct Node {
    hash: u64,
    /// Whether JSON writes this as `null`.
    null: bool,
}

type Walked = Result<Node, Refused>;

#[rustfmt::skip]
#[derive(Clone, Copy)]
enum Kind {
    Bool, I8, I16, I32, I64, I128, U8, U16, U32, U64, U128, F32, F64, Char, Str, Bytes,
    None, Some, Unit, Newtype, Variant, Seq, Tuple, Map, Struct,
}

#[inline]
fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

#[inline]
fn node(kind: Kind, content: impl Hash) -> Walked {
    Ok(Node { hash: hash((kind as u8, content)), null: matches!(kind, Kind::None | Kind::Unit) })
}

macro_rules! scalars {
    ($($method:ident($type:ty) $kind:ident),*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Walked {
            node(Kind::$kind, value)
        }
    )*};
}

type Name = &'static str;

impl<'a> Serializer for &'a mut Shape {
    type Ok = Node;
    type Error = Refused;
    type SerializeSeq = Parts<'a>;
    type SerializeTuple = Parts<'a>;
    type SerializeTupleStruct = Parts<'a>;
    type SerializeTupleVariant = Parts<'a>;
    type SerializeMap = Parts<'a>;
    type SerializeStruct = Parts<'a>;
    type SerializeStructVariant = Parts<'a>;

    scalars! {
        serialize_bool(bool) Bool, serialize_char(char) Char, serialize_bytes(&[u8]) Bytes,
        serialize_i8(i8) I8, serialize_i16(i16) I16, serialize_i32(i32) I32, serialize_i64(i64) I64,
        serialize_u8(u8) U8, serialize_u16(u16) U16, serialize_u32(u32) U32, serialize_u64(u64) U64,
        serialize_i128(i128) I128, serialize_u128(u128) U128, serialize_unit_struct(Name) Unit
    }

    fn serialize_f32(self, value: f32) -> Walked {
        self.float(Kind::F32, value.to_bits().into(), value.is_finite())
    }

    fn serialize_f64(self, value: f64) -> Walked {
        self.float(Kind::F64, value.to_bits(), value.is_finite())
    }

    fn serialize_str(self, value: &str) -> Walked {
        self.text_bytes += value.len();
        node(Kind::Str, value)
    }

    fn serialize_none(self) -> Walked {
        node(Kind::None, ())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Walked {
        let inner = value.serialize(&mut *self)?;
        if inner.null {
            self.lost_in_json = Some("`Some` of an empty value becomes `None`");
        }
        node(Kind::Some, inner.hash)
    }

    fn serialize_unit(self) -> Walked {
        node(Kind::Unit, ())
    }

    fn serialize_unit_variant(self, name: Name, index: u32, _: Name) -> Walked {
        node(Kind::Variant, (name, index))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Walked {
        let inner = value.serialize(self)?;
        Ok(Node { null: inner.null, ..node(Kind::Newtype, (name, inner.hash))? })
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(self, name: Name, index: u32, _: Name, value: &T) -> Walked {
        let mut parts = self.open(Kind::Variant, (name, index), 1)?;
        parts.ordered((), value)?;
        parts.close()
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Parts<'a>, Refused> {
        self.open(Kind::Seq, (), 1)
    }

    fn serialize_tuple(self, _: usize) -> Result<Parts<'a>, Refused> {
        self.open(Kind::Tuple, (), 1)
    }

    fn serialize_tuple_struct(self, name: Name, _: usize) -> Result<Parts<'a>, Refused> {
        self.open(Kind::Tuple, name, 1)
    }

    fn serialize_tuple_variant(self, name: Name, index: u32, _: Name, _: usize) -> Result<Parts<'a>, Refused> {
        self.open(Kind::Variant, (name, index), 2)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Parts<'a>, Refused> {
        self.open(Kind::Map, (), 1)
    }

    fn serialize_struct(self, name: Name, _: usize) -> Result<Parts<'a>, Refused> {
        self.open(Kind::Struct, name, 1)
    }

    fn serialize_struct_variant(self, name: Name, index: u32, _: Name, _: usize) -> Result<Parts<'a>, Refused> {
        self.open(Kind::Variant, (name, index), 2)
    }
}

/// A sequence, map or struct that is being walked.
pub(super) struct Parts<'a> {
    shape: &'a mut Shape,
    levels: usize,
    head: u64,
    body: u64,
    /// The hash of the map key whose value comes next.
    key: u64,
}

impl Parts<'_> {
    fn ordered<T: Serialize + ?Sized>(&mut self, label: impl Hash, value: &T) -> Result<(), Refused> {
        self.body = hash((self.body, label, value.serialize(&mut *self.shape)?.hash));
        Ok(())
    }

    #[inline]
    fn unordered(&mut self, part: u64) -> Result<(), Refused> {
        self.body = self.body.wrapping_add(part);
        Ok(())
    }

    fn close(self) -> Walked {
        self.shape.depth -= self.levels;
        Ok(Node { hash: hash((self.head, self.body)), null: false })
    }
}

macro_rules! parts {
    ([$($trait:ident),+] $methods:tt) => {$( parts!(@one $trait $methods); )+};
    (@one $trait:ident { $($methods:tt)* }) => {
        impl ser::$trait for Parts<'_> {
            type Ok = Node;
            type Error = Refused;

            $($methods)*

            fn end(self) -> Walked {
                self.close()
            }
        }
    };
}

// serde shows a set as a sequence. Ignoring the order of every sequence hides nothing, as no codec reorders one.
parts!([SerializeSeq] {
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Refused> {
        let element = value.serialize(&mut *self.shape)?;
        self.unordered(element.hash)
    }
});

parts!([SerializeMap] {
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Refused> {
        self.key = key.serialize(&mut *self.shape)?.hash;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Refused> {
        let value = value.serialize(&mut *self.shape)?;
        self.unordered(hash((self.key, value.hash)))
    }
});

parts!([SerializeTuple] {
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Refused> {
        self.ordered((), value)
    }
});

parts!([SerializeTupleStruct, SerializeTupleVariant] {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Refused> {
        self.ordered((), value)
    }
});

parts!([SerializeStruct, SerializeStructVariant] {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: Name, value: &T) -> Result<(), Refused> {
        self.ordered(name, value)
    }

    fn skip_field(&mut self, _: Name) -> Result<(), Refused> {
        self.shape.skips_fields = true;
        Ok(())
    }
});
