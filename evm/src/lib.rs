//! The `evm` application.
