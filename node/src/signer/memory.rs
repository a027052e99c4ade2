//! What a node remembers of its role, for when it starts and its signer does not answer.

use std::path::{Path, PathBuf};
use std::{fs, io};

use fhs_genesis::{Error, text};

/// `signer.role`, which only a node that shares its signer has. No signature depends on it.
pub struct RoleFile(PathBuf);

impl RoleFile {
    /// The one in the folder of this mark, since that can be written and outlasts the database.
    pub fn beside(mark_file: &Path) -> Self {
        Self(mark_file.with_file_name("signer.role"))
    }

    /// Whether the node was the active one; `None` if it is its validator's only node.
    pub fn read(&self) -> Option<bool> {
        fs::read_to_string(&self.0).ok().map(|text| text.trim() == "active")
    }

    /// Replaces that.
    pub fn write(&self, is_active: Option<bool>) -> Result<(), Error> {
        match is_active {
            Some(true) => text::replace(&self.0, "active\n"),
            Some(false) => text::replace(&self.0, "standby\n"),
            None => match fs::remove_file(&self.0) {
                Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                    Err(Error::Write { path: self.0.clone(), cause })
                }
                _ => Ok(()),
            },
        }
    }
}
