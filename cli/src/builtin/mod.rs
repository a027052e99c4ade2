//! The plugins of the applications that come with `fhs`.

pub(crate) mod accounts;
pub(crate) mod log;
