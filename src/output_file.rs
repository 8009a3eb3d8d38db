//! Writes one file for the user.

use std::path::Path;

use rollgrid_common::{Error, Result};

/// Writes a file atomically, so that a reader finds the old contents or the new, and never a part.
pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    let mut temporary = path.as_os_str().to_owned();
    temporary.push(".new");
    write_and_rename(Path::new(&temporary), path, contents.as_ref()).map_err(|error| {
        std::fs::remove_file(&temporary).ok();
        Error::failure(format!("cannot write {}: {error}", path.display()))
            .help("check the path and make room, then repeat the command")
    })
}

fn write_and_rename(temporary: &Path, path: &Path, contents: &[u8]) -> std::io::Result<()> {
    if let Some(folder) = path.parent() {
        std::fs::create_dir_all(folder)?;
    }
    std::fs::write(temporary, contents)?;
    std::fs::rename(temporary, path)
}
