//! The description that a stored value carries of itself.

use std::borrow::Cow;
use std::cell::Cell;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// No stored type is nested nearly this deeply, and a schema without a limit could overflow the stack.
const MAX_DEPTH: u32 = 100;

/// The layout of a postcard encoding, with the names that postcard leaves out.
///
/// A schema is itself stored by position, so a new variant goes last and nothing else here may change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub enum Schema {
    /// No value was there to be described, as in an empty list.
    #[default]
    Unseen,
    Unit,
    Bool,
    U8,
    I8,
    /// An unsigned integer of 16 to 128 bits. Postcard encodes all of those alike.
    Unsigned,
    /// A signed integer of 16 to 128 bits.
    Signed,
    F32,
    F64,
    Text,
    Bytes,
    Optional(Box<Schema>),
    List(Box<Schema>),
    Map {
        key: Box<Schema>,
        value: Box<Schema>,
    },
    /// A tuple, or an array of fixed length.
    Tuple(Vec<Schema>),
    Struct(Vec<Field>),
    /// It has the variants that occur in the value, which need not be all of the type's.
    Enum(Vec<Variant>),
}

impl Serialize for Schema {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

/// This is the derived reader, with a limit on its depth.
impl<'de> Deserialize<'de> for Schema {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        thread_local!(static DEPTH: Cell<u32> = const { Cell::new(0) });
        let depth = DEPTH.get();
        if depth == MAX_DEPTH {
            return Err(de::Error::custom("its schema is nested too deeply"));
        }
        DEPTH.set(depth + 1);
        let schema = Self::deserialize(deserializer);
        DEPTH.set(depth);
        schema
    }
}

/// A field of a struct.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Field {
    pub(super) name: Cow<'static, str>,
    pub(super) schema: Schema,
}

/// A variant of an enum.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Variant {
    /// The number that stands for it in the encoding.
    pub(super) index: u32,
    pub(super) name: Cow<'static, str>,
    pub(super) schema: Schema,
}

/// These build the schemas of format 1, which stored none.
impl Schema {
    pub fn optional(value: Self) -> Self {
        Self::Optional(Box::new(value))
    }

    pub fn list(element: Self) -> Self {
        Self::List(Box::new(element))
    }

    pub fn map(key: Self, value: Self) -> Self {
        Self::Map { key: Box::new(key), value: Box::new(value) }
    }

    pub fn array(element: Self, length: usize) -> Self {
        Self::Tuple(vec![element; length])
    }

    /// A struct with these fields, in their order.
    pub fn record(fields: &[(&'static str, Self)]) -> Self {
        let field = |(name, schema): &(&'static str, Self)| Field { name: Cow::Borrowed(name), schema: schema.clone() };
        Self::Struct(fields.iter().map(field).collect())
    }

    /// An enum with these variants, in their order.
    pub fn one_of(variants: &[(&'static str, Self)]) -> Self {
        let variant = |(index, (name, schema)): (u32, &(&'static str, Self))| Variant {
            index,
            name: Cow::Borrowed(name),
            schema: schema.clone(),
        };
        Self::Enum((0..).zip(variants).map(variant).collect())
    }

    /// An enum whose variants hold nothing.
    pub fn one_of_names(names: &[&'static str]) -> Self {
        Self::one_of(&names.iter().map(|&name| (name, Self::Unit)).collect::<Vec<_>>())
    }

    /// A `Range<usize>`.
    pub fn range() -> Self {
        Self::record(&[("start", Self::Unsigned), ("end", Self::Unsigned)])
    }
}
