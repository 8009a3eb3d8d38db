//! Reads a postcard encoding by the schema that it was written with, into the types of today.

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Visitor};

use super::error::FormatError;
use super::schema::{Field, Schema, Variant};

type Result<T> = std::result::Result<T, FormatError>;

const MAX_EMPTY_ELEMENTS: usize = 1 << 20;

/// Reads all of `bytes`, which `schema` describes.
pub fn read<T: DeserializeOwned>(schema: &Schema, bytes: &[u8]) -> Result<T> {
    let mut input = Input(bytes);
    let value = T::deserialize(Reader { schema, input: &mut input })?;
    if input.0.is_empty() { Ok(value) } else { Err(FormatError::new("it is longer than its schema says")) }
}

/// Reads one field of a struct. The schemas of the later fields do not matter.
pub fn read_field<T: DeserializeOwned>(schema: &Schema, bytes: &[u8], name: &str) -> Result<T> {
    let Schema::Struct(fields) = schema else { return Err(mismatch("a struct")) };
    let mut input = Input(bytes);
    for field in fields {
        if field.name == name {
            return T::deserialize(Reader { schema: &field.schema, input: &mut input });
        }
        input.skip(&field.schema)?;
    }
    Err(FormatError::new(format_args!("it has no field `{name}`")))
}

#[cold]
fn mismatch(expected: &str) -> FormatError {
    FormatError::new(format_args!("{expected} was expected, and something else is stored"))
}

#[cold]
fn cut_short() -> FormatError {
    FormatError::new("it is shorter than its schema says")
}

/// The bytes that have not been read yet.
struct Input<'de>(&'de [u8]);

impl<'de> Input<'de> {
    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk().ok_or_else(cut_short)?;
        self.0 = rest;
        Ok(*first)
    }

    /// Leaves integers, truth values and strings to postcard.
    fn scalar<T: de::Deserialize<'de>>(&mut self) -> Result<T> {
        let (value, rest) = postcard::take_from_bytes(self.0).map_err(FormatError::new)?;
        self.0 = rest;
        Ok(value)
    }

    /// Elements that take no bytes never run out of input, so their count needs a limit of its own.
    fn length(&mut self) -> Result<usize> {
        let length: usize = self.scalar()?;
        if length > self.0.len().max(MAX_EMPTY_ELEMENTS) { Err(cut_short()) } else { Ok(length) }
    }

    fn is_present(&mut self) -> Result<bool> {
        self.scalar()
    }

    fn variant<'s>(&mut self, variants: &'s [Variant]) -> Result<&'s Variant> {
        let index: u32 = self.scalar()?;
        variants.iter().find(|variant| variant.index == index).ok_or_else(|| mismatch("a variant of its schema"))
    }

    fn skip(&mut self, schema: &Schema) -> Result<()> {
        match schema {
            Schema::Unseen => Err(mismatch("nothing")),
            Schema::Unit => Ok(()),
            Schema::Bool | Schema::U8 | Schema::I8 => self.array::<1>().map(drop),
            Schema::Unsigned | Schema::Signed => self.scalar::<u128>().map(drop),
            Schema::F32 => self.array::<4>().map(drop),
            Schema::F64 => self.array::<8>().map(drop),
            Schema::Text | Schema::Bytes => self.scalar::<&[u8]>().map(drop),
            Schema::Optional(value) if self.is_present()? => self.skip(value),
            Schema::Optional(_) => Ok(()),
            Schema::List(element) if matches!(**element, Schema::F32) => {
                let bytes = self.length()?.saturating_mul(4);
                self.0.split_off(..bytes).map(drop).ok_or_else(cut_short)
            }
            Schema::List(element) => (0..self.length()?).try_for_each(|_| self.skip(element)),
            Schema::Map { key, value } => {
                (0..self.length()?).try_for_each(|_| self.skip(key).and_then(|()| self.skip(value)))
            }
            Schema::Tuple(members) => members.iter().try_for_each(|member| self.skip(member)),
            Schema::Struct(fields) => fields.iter().try_for_each(|field| self.skip(&field.schema)),
            Schema::Enum(variants) => {
                let variant = self.variant(variants)?;
                self.skip(&variant.schema)
            }
        }
    }
}

/// Reads one value. Each method accepts only what could have been stored for its kind, which keeps the code that is
/// generated for every stored type small.
struct Reader<'a, 'de> {
    schema: &'a Schema,
    input: &'a mut Input<'de>,
}

/// Serde's numbers take any other number that fits them.
macro_rules! forward_to_any {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            self.deserialize_any(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_, 'de> {
    type Error = FormatError;

    fn is_human_readable(&self) -> bool {
        false
    }

    /// Only scalars are read without knowing their kind.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let input = self.input;
        match self.schema {
            Schema::Unit => visitor.visit_unit(),
            Schema::Bool => visitor.visit_bool(input.scalar()?),
            Schema::U8 => visitor.visit_u8(input.scalar()?),
            Schema::I8 => visitor.visit_i8(input.scalar()?),
            Schema::Unsigned => visitor.visit_u64(input.scalar()?),
            Schema::Signed => visitor.visit_i64(input.scalar()?),
            Schema::F32 => visitor.visit_f32(f32::from_le_bytes(input.array()?)),
            Schema::F64 => visitor.visit_f64(f64::from_le_bytes(input.array()?)),
            Schema::Text => visitor.visit_borrowed_str(input.scalar()?),
            Schema::Bytes => visitor.visit_borrowed_bytes(input.scalar()?),
            _ => Err(mismatch("a single value")),
        }
    }

    forward_to_any! {
        deserialize_unit deserialize_bool deserialize_char deserialize_str deserialize_string deserialize_identifier
        deserialize_bytes deserialize_byte_buf deserialize_u16 deserialize_u32 deserialize_u64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
    }

    #[inline]
    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let Schema::U8 = self.schema else { return self.deserialize_any(visitor) };
        visitor.visit_u8(u8::from_le_bytes(self.input.array()?))
    }

    #[inline]
    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let Schema::F32 = self.schema else { return Err(mismatch("an f32")) };
        visitor.visit_f32(f32::from_le_bytes(self.input.array()?))
    }

    #[inline]
    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let Schema::F64 = self.schema else { return self.deserialize_any(visitor) };
        visitor.visit_f64(f64::from_le_bytes(self.input.array()?))
    }

    fn deserialize_u128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let Schema::Unsigned = self.schema else { return self.deserialize_any(visitor) };
        visitor.visit_u128(self.input.scalar()?)
    }

    fn deserialize_i128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let Schema::Signed = self.schema else { return self.deserialize_any(visitor) };
        visitor.visit_i128(self.input.scalar()?)
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value> {
        self.deserialize_any(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let schema = match self.schema {
            Schema::Optional(value) if self.input.is_present()? => value,
            Schema::Optional(_) => return visitor.visit_none(),
            required => required,
        };
        visitor.visit_some(Reader { schema, input: self.input })
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let Schema::List(element) = self.schema else { return Err(mismatch("a list")) };
        visitor.visit_seq(Elements { element, left: self.input.length()?, input: self.input })
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let Schema::Map { key, value } = self.schema else { return Err(mismatch("a map")) };
        visitor.visit_map(Entries { key, value, left: self.input.length()?, input: self.input })
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        match self.schema {
            Schema::Tuple(members) if members.len() == length => {
                visitor.visit_seq(TupleMembers { members: members.iter(), input: self.input })
            }
            _ => Err(mismatch("a tuple of another length")),
        }
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(self, _: &'static str, length: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_map(Fields { left: known_fields(self.schema, name, known)?, input: self.input })
    }

    fn deserialize_enum<V: Visitor<'de>>(self, name: &'static str, _: &[&str], visitor: V) -> Result<V::Value> {
        let Schema::Enum(variants) = self.schema else { return Err(mismatch(name)) };
        visitor.visit_enum(ChosenVariant { variant: self.input.variant(variants)?, input: self.input })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.input.skip(self.schema)?;
        visitor.visit_unit()
    }
}

/// The stored fields of the struct `name`. Passing over an unknown one would lose state without a word.
fn known_fields<'a>(schema: &'a Schema, name: &str, known: &[&str]) -> Result<&'a [Field]> {
    let Schema::Struct(fields) = schema else { return Err(mismatch(name)) };
    match fields.iter().find(|field| !known.contains(&&*field.name)) {
        Some(field) => Err(FormatError::new(format_args!("`{name}` has an unknown field `{}`", field.name))),
        None => Ok(fields),
    }
}

struct Elements<'a, 'de> {
    element: &'a Schema,
    left: usize,
    input: &'a mut Input<'de>,
}

impl<'de> de::SeqAccess<'de> for Elements<'_, 'de> {
    type Error = FormatError;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        seed.deserialize(Reader { schema: self.element, input: self.input }).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

struct TupleMembers<'a, 'de> {
    members: std::slice::Iter<'a, Schema>,
    input: &'a mut Input<'de>,
}

impl<'de> de::SeqAccess<'de> for TupleMembers<'_, 'de> {
    type Error = FormatError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.members.next().map(|schema| seed.deserialize(Reader { schema, input: self.input })).transpose()
    }
}

struct Entries<'a, 'de> {
    key: &'a Schema,
    value: &'a Schema,
    left: usize,
    input: &'a mut Input<'de>,
}

impl<'de> de::MapAccess<'de> for Entries<'_, 'de> {
    type Error = FormatError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        seed.deserialize(Reader { schema: self.key, input: self.input }).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(Reader { schema: self.value, input: self.input })
    }
}

struct Fields<'a, 'de> {
    left: &'a [Field],
    input: &'a mut Input<'de>,
}

impl<'de> de::MapAccess<'de> for Fields<'_, 'de> {
    type Error = FormatError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.left.first().map(|field| seed.deserialize(StrDeserializer::new(&field.name))).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        let field = self.left.split_off_first().ok_or_else(cut_short)?;
        seed.deserialize(Reader { schema: &field.schema, input: self.input })
    }
}

struct ChosenVariant<'a, 'de> {
    variant: &'a Variant,
    input: &'a mut Input<'de>,
}

impl<'a, 'de> de::EnumAccess<'de> for ChosenVariant<'a, 'de> {
    type Error = FormatError;
    type Variant = Reader<'a, 'de>;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Reader<'a, 'de>)> {
        let name = seed.deserialize(StrDeserializer::<FormatError>::new(&self.variant.name))?;
        Ok((name, Reader { schema: &self.variant.schema, input: self.input }))
    }
}

impl<'de> de::VariantAccess<'de> for Reader<'_, 'de> {
    type Error = FormatError;

    fn unit_variant(self) -> Result<()> {
        de::Deserialize::deserialize(self)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_tuple(self, length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, known: &'static [&'static str], visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_struct(self, "a variant", known, visitor)
    }
}
