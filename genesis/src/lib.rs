//! The genesis file and key files.
