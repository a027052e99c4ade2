//! The `fhs` command.
fn main() {}
