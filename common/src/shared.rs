//! Large arrays that travel and are stored as blobs of their own.
//!
//! Such a part is named by its content, so one that many jobs or checkpoints hold is encoded, sent, stored and decoded
//! once.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use serde::de::{DeserializeOwned, Error as _};
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::blob::{Blob, BlobId};

thread_local! {
    /// The parts of the packet that this thread is encoding or decoding; serde has no other way to hand them down.
    static PARTS: RefCell<BTreeMap<BlobId, Blob>> = const { RefCell::new(BTreeMap::new()) };
}

/// Runs `encode`, and gives its result with the parts that it came across.
pub(crate) fn collecting_parts<T>(encode: impl FnOnce() -> T) -> (T, Vec<Blob>) {
    replace_parts(&[]);
    let encoded = encode();
    (encoded, replace_parts(&[]))
}

/// Runs `decode` with `parts` at hand.
pub(crate) fn with_parts<T>(parts: &[Blob], decode: impl FnOnce() -> T) -> T {
    replace_parts(parts);
    let decoded = decode();
    replace_parts(&[]);
    decoded
}

/// Gives this thread other parts, and returns those that it had. It is not generic, so that it is compiled only once.
#[inline(never)]
fn replace_parts(parts: &[Blob]) -> Vec<Blob> {
    PARTS.replace(parts.iter().map(|blob| (blob.id(), blob.clone())).collect()).into_values().collect()
}

/// A large array of numbers that is cheap to clone. Its blob is raw and has no schema, so the layout of a stored
/// one can never change.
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
