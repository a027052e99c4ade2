//! The ERC-20 token of `contracts/Token.sol`, for benchmarks and tests.

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};

/// Enough for [`creation_code`].
pub const CREATION_GAS: u64 = 1_000_000;
/// Enough for a [`transfer`] to an account that holds tokens already.
pub const TRANSFER_GAS: u64 = 45_000;
/// Enough for each account of a [`spread`], and for the call itself.
pub const SPREAD_GAS: u64 = 75_000;

/// Makes the token, and gives all of it to the sender.
pub fn creation_code() -> Bytes {
    include_str!("../contracts/Token.hex").parse().expect("the file is hex")
}

/// The call that moves `amount` to `to`.
pub fn transfer(to: Address, amount: u64) -> Bytes {
    call("transfer(address,uint256)", [to.into_word(), number(amount)])
}

/// The call that moves `amount`, and an even share of its own value, to each account.
pub fn spread(accounts: &[Address], amount: u64) -> Bytes {
    let head = [64, amount, accounts.len() as u64].map(number);
    call(
        "spread(address[],uint256)",
        head.into_iter().chain(accounts.iter().map(Address::into_word)),
    )
}

fn number(number: u64) -> B256 {
    U256::from(number).into()
}

fn call(signature: &str, words: impl IntoIterator<Item = B256>) -> Bytes {
    keccak256(signature).into_iter().take(4).chain(words.into_iter().flatten()).collect()
}
