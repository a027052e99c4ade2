//! The curve arithmetic of senders' signatures, eight at a time, on processors with AVX-512 IFMA.
//! It is not a stable interface.
//!
//! Every validator checks every sender, and that is the largest cost of a transfer. libsecp256k1 and
//! curve25519-dalek take square roots one by one, and cannot be handed one. Here each lane of a
//! vector holds a point of its own, which is several times as fast.
//!
//! Only a yes counts. On a no, or on another processor, the caller asks the library, so nothing is
//! ever refused on this crate's word. No secret may be given to it: its time depends on its input.

#[cfg(target_arch = "x86_64")]
mod ed25519;
#[cfg(target_arch = "x86_64")]
mod field;
#[cfg(target_arch = "x86_64")]
mod multiples;
#[cfg(target_arch = "x86_64")]
mod secp256k1;

use std::sync::LazyLock;

/// How many points are worked on at once. Fewer take just as long.
pub const LANES: usize = 8;

/// A number below 2^256, lowest word first.
pub type Number = [u64; 4];

/// A point of Ed25519's curve in its encoded form, and what to multiply it by.
#[derive(Clone, Copy, Debug)]
pub struct Multiple {
    /// As under ZIP-215, an encoding need not be canonical.
    pub point: [u8; 32],
    /// Little-endian.
    pub scalar: [u8; 32],
}

/// The point `a·R + b·G` of secp256k1, which is how a signer's key is recovered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Combination {
    /// R's x coordinate, which must be below the field's prime.
    pub x: Number,
    /// Whether R's y coordinate is odd.
    pub is_odd: bool,
    /// What to multiply R by.
    pub a: Number,
    /// What to multiply the generator by.
    pub b: Number,
}

/// Whether this processor can run the functions here, and `FHS_NO_LANES` is not set.
pub fn is_supported() -> bool {
    static IS_SUPPORTED: LazyLock<bool> = LazyLock::new(|| {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512ifma") && is_x86_feature_detected!("avx512dq") {
            return std::env::var_os("FHS_NO_LANES").is_none_or(|value| value.is_empty());
        }
        false
    });
    *IS_SUPPORTED
}

/// Whether every point is on the curve, and eight times the sum of the multiples is the identity.
/// A processor that is not [supported](is_supported) says no.
#[allow(unsafe_code, unused_variables, reason = "the processor's features are found at run time")]
pub fn ed25519_sum_vanishes(multiples: &[Multiple]) -> bool {
    #[cfg(target_arch = "x86_64")]
    if is_supported() {
        // SAFETY: the processor has the features that it is compiled for.
        return unsafe { ed25519::sum_vanishes(multiples) };
    }
    false
}

/// The coordinates of each combination. There are none if R is not on the curve, if the result is
/// infinity, or if the processor is not [supported](is_supported).
#[allow(unsafe_code, unused_variables, reason = "the processor's features are found at run time")]
pub fn secp256k1_combine(combinations: &[Combination; LANES]) -> [Option<[Number; 2]>; LANES] {
    #[cfg(target_arch = "x86_64")]
    if is_supported() {
        // SAFETY: the processor has the features that it is compiled for.
        return unsafe { secp256k1::combine(combinations) };
    }
    [None; LANES]
}

/// Random numbers for a test, which may then use the processor's features.
#[cfg(all(test, target_arch = "x86_64"))]
fn test_rng() -> rand::rngs::StdRng {
    assert!(is_supported());
    let seed = std::env::var("FHS_TEST_SEED")
        .map_or(rand::random(), |it| it.parse().expect("a seed is a number"));
    println!("FHS_TEST_SEED={seed}");
    rand::SeedableRng::seed_from_u64(seed)
}
