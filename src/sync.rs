//! Locking that does not pass a panic on.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// The data behind our locks is whole between any two statements, so a panic elsewhere does not spoil it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
