//! Why a copy cannot go on as it is. Each of these ends that copy, and never the process.
//!
//! The kinds matter, since each has its own cure: a failing disk is waited for, while a bad file is given up. To
//! take the first for the second would throw away a good copy.

use crate::replica::NEWEST_VERSION;
use rustix::io::Errno;
use std::io;

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    /// The disk fails or is full. The files may be sound.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Bytes that were once synced have changed or gone.
    #[error("{file} is damaged at offset {offset}: {what}")]
    Damaged { file: String, offset: u64, what: &'static str },
    /// This is damage if it lasts while the rest of the disk works.
    #[error("{file} cannot be read: {cause}")]
    Unreadable { file: String, cause: io::Error },
    #[error("{file} has format version {version} and this release reads up to {NEWEST_VERSION}; run a newer release")]
    TooNew { file: String, version: u32 },
    #[error("record {vn} of the history is a command that this release does not know; upgrade this site")]
    UnknownCommand { vn: u64 },
    /// Opening the copy again rebuilds the pages.
    #[error("{0}")]
    BadPage(String),
    /// The files are sound, but older than what the disk has promised. It must open as a new disk.
    #[error("{0}")]
    Forgot(String),
    /// The site has become a witness, and must open again without its records.
    #[error("it is now a witness, and gives up its data")]
    Shed,
    /// Another process runs as this site. The copy stays closed for as long as the others say so.
    #[error("{0}")]
    Twin(String),
    #[error("an operator has removed the keyspace")]
    Removed,
    /// To go on would lose or fork a history, so the files stay as they are until an operator has looked.
    #[error("{0}")]
    Halted(String),
}

impl DiskError {
    pub fn damaged(file: &str, offset: u64, what: &'static str) -> DiskError {
        DiskError::Damaged { file: file.to_owned(), offset, what }
    }

    /// A failure to read `file`. Only some causes speak against the file: a lack of rights or of memory does not.
    pub fn reading(file: &str, cause: io::Error) -> DiskError {
        let is_bad_block = Errno::from_io_error(&cause).is_some_and(|code| [Errno::IO, Errno::BADMSG].contains(&code));
        if is_bad_block || matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::IsADirectory) {
            return DiskError::Unreadable { file: file.to_owned(), cause };
        }
        DiskError::Io(cause)
    }

    /// Whether a read was only given up because the bytes were not in memory.
    pub fn would_wait(&self) -> bool {
        matches!(self, DiskError::Io(cause) if cause.kind() == io::ErrorKind::WouldBlock)
    }

    /// Whether one file is to blame.
    pub fn is_bad_file(&self) -> bool {
        matches!(self, DiskError::Damaged { .. } | DiskError::Unreadable { .. })
    }
}
