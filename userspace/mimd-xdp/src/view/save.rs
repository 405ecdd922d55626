//! Writes a file whole or not at all.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use jiff::Timestamp;
use tempfile::NamedTempFile;

use crate::exit::bad_usage;

pub(super) struct SavedFile {
    path: PathBuf,
    way: Way,
}

#[derive(PartialEq)]
enum Way {
    Replace,
    /// A pipe or a device is written to, never replaced.
    InPlace,
    /// The path is a directory, in which the file gets a name of its own.
    Within,
}

fn names_a_directory(path: &Path) -> bool {
    path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/")
}

impl SavedFile {
    pub(super) fn prepare(option: &str, path: &Path) -> Result<Self> {
        let shown = path.display();
        if names_a_directory(path) {
            bad_usage!("{option} {shown} is a directory; give a file name");
        }
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(Self { path: path.to_owned(), way: Way::InPlace });
        }
        // Follow a symbolic link, so that the link itself survives.
        let file = Self {
            path: path.canonicalize().unwrap_or_else(|_| path.to_owned()),
            way: Way::Replace,
        };
        if let Err(error) = file.draft() {
            bad_usage!("cannot write {shown}: {}; choose another {option}", error.kind());
        }
        Ok(file)
    }

    /// The same for a JSON file, or for a directory of them, which is made if need be.
    pub(super) fn prepare_or_within(option: &str, path: &Path) -> Result<Self> {
        if !names_a_directory(path) {
            return Self::prepare(option, path);
        }
        let file = Self { path: path.to_owned(), way: Way::Within };
        if let Err(error) = fs::create_dir_all(path).and_then(|()| file.draft()) {
            bad_usage!(
                "cannot write in {}: {}; choose another {option}",
                path.display(),
                error.kind()
            );
        }
        Ok(file)
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        let is_within = self.way == Way::Within;
        let directory = if is_within { Some(&*self.path) } else { self.path.parent() };
        let directory = directory.filter(|parent| !parent.as_os_str().is_empty());
        let old = self.path.metadata().ok().filter(|_| !is_within);
        let permissions = old.map_or(Permissions::from_mode(0o666), |old| old.permissions());
        tempfile::Builder::new()
            .permissions(permissions)
            .tempfile_in(directory.unwrap_or(Path::new(".")))
    }

    /// Names `draft` after the time, so that names sort as runs do. It never takes another's place.
    fn file_away(&self, mut draft: NamedTempFile) -> io::Result<()> {
        loop {
            let name = Timestamp::now().strftime("%Y-%m-%dT%H%M%S%.3fZ.json").to_string();
            match draft.persist_noclobber(self.path.join(name)) {
                Err(taken) if taken.error.kind() == io::ErrorKind::AlreadyExists => {
                    draft = taken.file
                }
                outcome => return Ok(outcome.map(drop)?),
            }
        }
    }

    pub(super) fn write(&self, write: impl Fn(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let replace = || -> io::Result<()> {
            let mut draft = self.draft()?;
            write(draft.as_file_mut())?;
            draft.as_file().sync_all()?;
            if self.way == Way::Within {
                return self.file_away(draft);
            }
            draft.persist(&self.path)?;
            Ok(())
        };
        let outcome = if self.way == Way::InPlace {
            File::create(&self.path).and_then(|mut file| write(&mut file))
        } else {
            replace()
        };
        outcome.with_context(|| format!("cannot save the result to {}", self.path.display()))
    }
}
