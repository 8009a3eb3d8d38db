//! Finds the Python that runs environments and trackers when none is named.

use std::path::{Path, PathBuf};

/// The wheel puts this script beside the binary, and its installer writes its own interpreter into the first line.
const SCRIPT: &str = "rollgrid-python";

/// Gives the interpreter that the wheel was installed in, or else `python3` from the PATH.
pub fn default() -> PathBuf {
    let binary = std::env::current_exe().and_then(|path| path.canonicalize()).ok();
    binary.and_then(|binary| named_by(&binary.with_file_name(SCRIPT))).unwrap_or_else(|| "python3".into())
}

/// Some installers start the script through a shell. It is then used itself, since it passes its arguments on.
fn named_by(script: &Path) -> Option<PathBuf> {
    let text = std::fs::read_to_string(script).ok()?;
    let program = Path::new(text.lines().next()?.strip_prefix("#!")?.trim());
    let is_python = program.file_name().is_some_and(|name| name.to_string_lossy().starts_with("py"));
    Some(if is_python && program.is_absolute() && program.is_file() { program } else { script }.to_owned())
}
