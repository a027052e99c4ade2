//! The built-in applications, proofs and the light client, through the crate's public interface.

#![allow(clippy::unwrap_used)]

mod accounts;
mod chain;
mod golden;
mod model;
mod proofs;

use rand::SeedableRng;
use rand::rngs::StdRng;

/// A generator whose seed is printed, and can be set with `FHS_TEST_SEED`.
fn seeded() -> StdRng {
    let seed = std::env::var("FHS_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("FHS_TEST_SEED={seed}");
    StdRng::seed_from_u64(seed)
}
