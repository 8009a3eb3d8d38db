//! Turns jobs, their outputs and checkpoints into blobs and back.
//!
//! A value becomes a root blob, plus one more for each [`Shared`](crate::Shared) part in it.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::blob::Blob;
use crate::error::{Error, Result};
use crate::shared::{collecting_parts, with_parts};
use crate::stored::{self, Schema};

/// The root blob of a stored value starts with this, and then one byte of format version.
const MAGIC: &[u8] = b"rollgrid";
/// In this format the value's schema comes next, and then its encoding. Format 1 had no schema.
const FORMAT: u8 = 2;

/// An encoded value.
#[derive(Clone, Debug)]
pub struct Packet {
    pub root: Blob,
    pub parts: Vec<Blob>,
}

impl Packet {
    /// Encodes a message, such as a job, that only a process of the same version will read.
    pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        Self::encode_after(Vec::new(), value)
    }

    /// The inverse of [`Packet::encode`].
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        with_parts(&self.parts, || postcard::from_bytes(self.root.bytes()))
            .map_err(|error| Error::failure(format!("cannot decode blob {}: {error}", self.root.id())))
    }

    /// Encodes a struct that later versions must be able to read.
    pub fn store<T: Serialize>(value: &T) -> Result<Self> {
        let schema = stored::describe(value).map_err(cannot_encode)?;
        let prefix = postcard::to_extend(&schema, [MAGIC, &[FORMAT]].concat()).map_err(cannot_encode)?;
        Self::encode_after(prefix, value)
    }

    /// Opens what [`Packet::store`] made, in any released format. `format_1` gives the schema that it had in that one.
    pub fn open(&self, format_1: impl FnOnce() -> Schema) -> Result<StoredStruct<'_>> {
        let id = self.root.id();
        let (schema, body) = match self.root.bytes().strip_prefix(MAGIC) {
            Some([1, body @ ..]) => (format_1(), body),
            Some([FORMAT, rest @ ..]) => postcard::take_from_bytes(rest).map_err(|error| self.unreadable(&error))?,
            Some([format, ..]) => {
                let message = format!("blob {id} has format {format}, and this rollgrid reads formats up to {FORMAT}");
                return Err(Error::input(message).help("upgrade rollgrid"));
            }
            _ => return Err(Error::failure(format!("blob {id} was not written by rollgrid"))),
        };
        Ok(StoredStruct { packet: self, schema, body })
    }

    /// Whether `bytes` begin as the root of a stored value does.
    pub fn is_stored(bytes: &[u8]) -> bool {
        bytes.starts_with(MAGIC)
    }

    /// A packet without parts.
    pub fn of_root(root: Blob) -> Self {
        Self { root, parts: Vec::new() }
    }

    /// Gives the root, then the parts.
    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        std::iter::once(&self.root).chain(&self.parts)
    }

    /// The inverse of [`Packet::blobs`].
    pub fn from_blobs(blobs: impl IntoIterator<Item = Blob>) -> Result<Self> {
        let mut blobs = blobs.into_iter();
        let root = blobs.next().ok_or_else(|| Error::input("a packet needs at least one blob"))?;
        Ok(Self { root, parts: blobs.collect() })
    }

    fn encode_after<T: Serialize + ?Sized>(prefix: Vec<u8>, value: &T) -> Result<Self> {
        let (root, parts) = collecting_parts(|| postcard::to_extend(value, prefix));
        Ok(Self { root: Blob::new(root.map_err(cannot_encode)?), parts })
    }

    fn unreadable(&self, cause: &dyn std::error::Error) -> Error {
        Error::input(format!("cannot read blob {}: {cause}", self.root.id()))
            .help("a later rollgrid may have written it: upgrade rollgrid")
    }
}

fn cannot_encode(cause: impl std::error::Error) -> Error {
    Error::failure(format!("cannot encode a value: {cause}"))
}

/// A stored struct whose fields are decoded one at a time, so that a reader need not know the types of all.
pub struct StoredStruct<'a> {
    packet: &'a Packet,
    schema: Schema,
    body: &'a [u8],
}

impl StoredStruct<'_> {
    pub fn field<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        with_parts(&self.packet.parts, || stored::read_field(&self.schema, self.body, name))
            .map_err(|error| self.packet.unreadable(&error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shared::Shared;

    type Value = (u8, Shared<Vec<f32>>, Shared<Vec<f32>>);

    #[test]
    fn a_part_held_twice_travels_and_is_decoded_once() {
        let part = Shared::new(vec![1.0, 2.0]);
        let packet = Packet::encode::<Value>(&(7, part.clone(), part)).unwrap();
        assert_eq!(packet.parts.len(), 1);
        let (number, first, second): Value = packet.decode().unwrap();
        assert_eq!(number, 7);
        assert_eq!(*first, [1.0, 2.0]);
        assert!(std::ptr::eq(&*first, &*second));
    }

    #[test]
    fn a_changed_part_is_encoded_again_and_its_copies_stay() {
        let mut part = Shared::new(vec![1.0f32]);
        let before = Packet::encode(&part).unwrap();
        let copy = part.clone();
        part.make_mut()[0] = 2.0;
        assert_eq!(Packet::encode(&part).unwrap().decode::<Shared<Vec<f32>>>().unwrap()[0], 2.0);
        assert_eq!(Packet::encode(&copy).unwrap().root.id(), before.root.id());
        part.make_mut()[0] = 3.0;
        assert_eq!(Packet::encode(&part).unwrap().decode::<Shared<Vec<f32>>>().unwrap()[0], 3.0);
    }

    #[test]
    fn a_missing_part_is_an_error() {
        let packet = Packet::encode(&Shared::new(1u8)).unwrap();
        assert!(Packet { parts: vec![], ..packet }.decode::<Shared<u8>>().is_err());
    }

    #[test]
    fn a_schema_that_is_too_deep_or_promises_endless_nothing_is_an_error() {
        let open = |rest: &[&[u8]]| {
            let root = Blob::new([b"rollgrid\x02", &rest.concat()[..]].concat());
            Packet::of_root(root).open(Schema::default)?.field::<u32>("end")
        };
        assert!(open(&[&vec![0x0b; 1 << 20]]).is_err());
        // This is a struct with a list of units, and then the number `end`.
        let schema = b"\x0f\x02\x01a\x0c\x01\x03end\x05";
        assert_eq!(open(&[schema, b"\x7f\x07"]), Ok(7));
        assert!(open(&[schema, &[0xff; 8], b"\x7f\x07"]).is_err());
    }

    #[test]
    fn every_released_format_opens_and_a_later_one_asks_for_an_upgrade() {
        let open = |root: &'static [u8]| Packet::of_root(Blob::new(root)).open(Schema::range)?.field::<u32>("end");
        assert_eq!(open(b"rollgrid\x01\x03\x07"), Ok(7));
        assert_eq!(open(b"rollgrid\x02\x0f\x01\x03end\x05\x07"), Ok(7));
        assert!(open(b"rollgrid\x09\x01").unwrap_err().to_string().contains("upgrade rollgrid"));
        let stored = Packet::store(&(3..7u32)).unwrap();
        assert_eq!(stored.open(Schema::default).unwrap().field::<u32>("end"), Ok(7));
    }
}
