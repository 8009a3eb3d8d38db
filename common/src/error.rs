//! The one error type: a cause, the setting at fault if there is one, and the next step.

use std::fmt;

/// A result whose failure is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Whose problem an [`Error`] is, which decides the exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The user gave something unusable.
    Input,
    /// Valid work could not be done.
    Failure,
}

/// What went wrong and what to do about it.
#[derive(Clone, Debug, PartialEq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    key: Option<String>,
    place: Option<String>,
    help: Option<String>,
}

impl Error {
    /// The user gave something unusable.
    pub fn input(message: impl Into<String>) -> Self {
        Self { kind: ErrorKind::Input, message: message.into(), key: None, place: None, help: None }
    }

    /// Valid work could not be done.
    pub fn failure(message: impl Into<String>) -> Self {
        Self { kind: ErrorKind::Failure, ..Self::input(message) }
    }

    /// A setting is unusable. `key` is its dotted path in the spec, and `fault` continues the sentence that it starts.
    pub fn setting(key: &str, fault: impl fmt::Display) -> Self {
        Self { key: Some(key.to_owned()), ..Self::input(format!("`{key}` {fault}")) }
    }

    /// Runs `work`, and turns a panic in it into a failure. The caller must drop whatever `work` was changing.
    #[doc(hidden)]
    pub fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|payload| {
            let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
            Err(Self::failure(format!("a job panicked: {}", text.unwrap_or("no message"))))
        })
    }

    /// Adds the next step.
    #[must_use]
    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Blames the setting `key`, unless another is blamed already.
    #[doc(hidden)]
    #[must_use]
    pub fn about(self, key: &str) -> Self {
        Self { key: self.key.or(Some(key.to_owned())), ..self }
    }

    /// Blames the setting that `source` says the blamed one came from.
    #[doc(hidden)]
    #[must_use]
    pub fn traced(self, source: impl FnOnce(&str) -> String) -> Self {
        Self { key: self.key.as_deref().map(source), ..self }
    }

    /// Says where the setting at fault was given.
    #[doc(hidden)]
    #[must_use]
    pub fn at(self, place: String) -> Self {
        Self { place: Some(place), ..self }
    }

    /// Says what was being done or read, in front of the cause.
    #[must_use]
    pub fn context(self, context: impl fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }

    /// Whose problem this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The dotted path of the setting at fault.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.place.iter().try_for_each(|place| write!(f, "\n  --> {place}"))?;
        self.help.iter().try_for_each(|help| write!(f, "\nhelp: {help}"))
    }
}

impl std::error::Error for Error {}
