//! Writes a file whole or not at all.

use std::{
    fs::{File, Permissions},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

use crate::exit::bad_usage;

pub(super) struct SavedFile {
    path: PathBuf,
    /// A pipe or a device is written to, never replaced.
    in_place: bool,
}

impl SavedFile {
    pub(super) fn prepare(option: &str, path: &Path) -> Result<Self> {
        let shown = path.display();
        if path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            bad_usage!("{option} {shown} is a directory; give a file name");
        }
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(Self { path: path.to_owned(), in_place: true });
        }
        // Follow a symbolic link, so that the link itself survives.
        let file =
            Self { path: path.canonicalize().unwrap_or_else(|_| path.to_owned()), in_place: false };
        if let Err(error) = file.draft() {
            bad_usage!("cannot write {shown}: {}; choose another {option}", error.kind());
        }
        Ok(file)
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        let directory = self.path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let permissions =
            self.path.metadata().map_or(Permissions::from_mode(0o666), |old| old.permissions());
        tempfile::Builder::new()
            .permissions(permissions)
            .tempfile_in(directory.unwrap_or(Path::new(".")))
    }

    pub(super) fn write(&self, write: impl Fn(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let replace = || -> io::Result<()> {
            let mut draft = self.draft()?;
            write(draft.as_file_mut())?;
            draft.as_file().sync_all()?;
            draft.persist(&self.path)?;
            Ok(())
        };
        let outcome = if self.in_place {
            File::create(&self.path).and_then(|mut file| write(&mut file))
        } else {
            replace()
        };
        outcome.with_context(|| format!("cannot save the result to {}", self.path.display()))
    }
}
