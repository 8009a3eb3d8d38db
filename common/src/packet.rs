//! Turns jobs, results and checkpoints into blobs and back.
//!
//! A value becomes a root blob, plus one more for each [`Shared`] part in it. Parts are named by their content, so one
//! that many jobs or checkpoints hold is encoded, sent, stored and decoded once.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use serde::de::{DeserializeOwned, Error as _};
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Blob, BlobId, Error, Result};

/// Starts every root blob, followed by one byte of format version.
const MAGIC: &[u8] = b"rollgrid";
const FORMAT: u8 = 1;

thread_local! {
    /// The parts of the packet that this thread is encoding or decoding; serde has no other way to hand them down.
    static PARTS: RefCell<BTreeMap<BlobId, Blob>> = const { RefCell::new(BTreeMap::new()) };
}

/// An encoded value.
#[derive(Clone, Debug)]
pub struct Packet {
    pub root: Blob,
    pub parts: Vec<Blob>,
}

impl Packet {
    pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        PARTS.take();
        let root = postcard::to_extend(value, [MAGIC, &[FORMAT]].concat());
        let parts = PARTS.take().into_values().collect();
        Ok(Self { root: Blob::new(root.map_err(|e| Error::failure(format!("cannot encode a value: {e}")))?), parts })
    }

    /// Decodes the value. A tuple may also be decoded as its first fields alone.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        let body = match self.root.bytes().strip_prefix(MAGIC) {
            Some([FORMAT, body @ ..]) => body,
            Some([format, ..]) => {
                let message = format!("blob {} has format {format}, and this rollgrid reads {FORMAT}", self.root.id());
                return Err(Error::input(message).help("upgrade rollgrid"));
            }
            _ => return Err(Error::failure(format!("blob {} was not written by rollgrid", self.root.id()))),
        };
        PARTS.set(self.parts.iter().map(|blob| (blob.id(), blob.clone())).collect());
        let value = postcard::from_bytes(body);
        PARTS.take();
        value.map_err(|e| Error::failure(format!("cannot decode blob {}: {e}", self.root.id())))
    }

    /// The root, then the parts.
    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        std::iter::once(&self.root).chain(&self.parts)
    }

    /// The inverse of [`Packet::blobs`].
    pub fn from_blobs(blobs: impl IntoIterator<Item = Blob>) -> Result<Self> {
        let mut blobs = blobs.into_iter();
        let root = blobs.next().ok_or_else(|| Error::input("a packet needs at least one blob"))?;
        Ok(Self { root, parts: blobs.collect() })
    }
}

/// A large value that is cheap to clone and travels as a blob of its own. It must not hold another `Shared`.
pub struct Shared<T> {
    value: Arc<T>,
    encoded: Arc<OnceLock<Blob>>,
}

impl<T> Shared<T> {
    pub fn new(value: T) -> Self {
        Self { value: Arc::new(value), encoded: Arc::default() }
    }
}

impl<T: Clone> Shared<T> {
    /// Changes the value in place, after copying it if anything else still holds it.
    pub fn make_mut(&mut self) -> &mut T {
        match Arc::get_mut(&mut self.encoded) {
            Some(encoded) => drop(encoded.take()),
            None => self.encoded = Arc::default(),
        }
        Arc::make_mut(&mut self.value)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), encoded: self.encoded.clone() }
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Serialize> Serialize for Shared<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let blob = match self.encoded.get() {
            Some(blob) => blob,
            None => {
                let bytes = postcard::to_stdvec(&*self.value).map_err(S::Error::custom)?;
                self.encoded.get_or_init(|| Blob::new(bytes))
            }
        };
        PARTS.with_borrow_mut(|parts| parts.insert(blob.id(), blob.clone()));
        blob.id().serialize(serializer)
    }
}

impl<'de, T: DeserializeOwned + Send + Sync + 'static> Deserialize<'de> for Shared<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let id = BlobId::deserialize(deserializer)?;
        let blob =
            PARTS.with_borrow(|parts| parts.get(&id).cloned()).ok_or_else(|| D::Error::custom("missing part"))?;
        let value = match blob.decoded.get().and_then(|value| value.clone().downcast::<T>().ok()) {
            Some(value) => value,
            None => Arc::new(postcard::from_bytes(blob.bytes()).map_err(D::Error::custom)?),
        };
        blob.decoded.get_or_init(|| value.clone());
        Ok(Self { value, encoded: Arc::new(blob.into()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Value = (u8, Shared<Vec<f32>>, Shared<Vec<f32>>);

    #[test]
    fn a_part_held_twice_travels_and_is_decoded_once() {
        let part = Shared::new(vec![1.0, 2.0]);
        let packet = Packet::encode::<Value>(&(7, part.clone(), part)).unwrap();
        assert_eq!(packet.parts.len(), 1);
        let (number, first, second): Value = packet.decode().unwrap();
        assert_eq!((number, &first[..]), (7, &[1.0, 2.0][..]));
        assert!(Arc::ptr_eq(&first.value, &second.value));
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
    fn a_missing_part_and_a_later_format_are_errors() {
        let packet = Packet::encode(&Shared::new(1u8)).unwrap();
        assert!(Packet { parts: vec![], ..packet }.decode::<Shared<u8>>().is_err());
        let later = Packet { root: Blob::new(&b"rollgrid\x09\x01"[..]), parts: vec![] };
        assert!(later.decode::<u8>().unwrap_err().to_string().contains("upgrade rollgrid"));
    }
}
