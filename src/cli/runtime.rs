//! Running a command that is asynchronous.

use anyhow::Result;
use std::pin::Pin;

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    run_on(tokio::runtime::Builder::new_current_thread(), work)
}

pub fn run_on<T>(mut builder: tokio::runtime::Builder, work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = builder.enable_all().build()?;
    // Boxed, so that the program has the runtime's loop once for each kind of result, and not for each command.
    let work: Pin<Box<dyn Future<Output = Result<T>>>> = Box::pin(work);
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}
