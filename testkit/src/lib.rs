//! Drives real fhs processes for tests and fault runs.
