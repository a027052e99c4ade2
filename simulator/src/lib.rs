//! What `fhs-sim` shares with the project's other development tools.

pub mod plot;
