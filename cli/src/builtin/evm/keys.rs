//! Files of Ethereum keys: a devnet's list, or one key in hex.

use std::path::Path;

use anyhow::Context;
use fhs_evm::Wallet;
use fhs_evm::primitives::B256;
use fhs_genesis::text;
use serde::Deserialize;
use serde_json::json;

/// Its name in a devnet's `accounts` folder.
pub(super) const DEVNET_FILE: &str = "evm.json";

#[derive(Deserialize)]
struct ListedKey {
    private_key: B256,
}

pub(super) fn generate(count: usize) -> Vec<Wallet> {
    let tries = std::iter::repeat_with(|| Wallet::new(rand::random::<[u8; 32]>().into()));
    tries.flatten().take(count).collect()
}

pub(super) fn to_text(wallets: &[Wallet]) -> String {
    let entry = |it: &Wallet| json!({ "address": it.address().to_string(), "private_key": it.private_key() });
    format!("{:#}\n", json!(Vec::from_iter(wallets.iter().map(entry))))
}

/// Gives at least one. An error never repeats what the file holds.
pub(super) fn read(path: &Path) -> anyhow::Result<Vec<Wallet>> {
    let text = text::read(path, text::SMALL_FILE_BYTES)?;
    let entries = match text.trim().parse() {
        Ok(private_key) => vec![ListedKey { private_key }],
        Err(_) => serde_json::from_str(&text).unwrap_or_default(),
    };
    let wallets: Option<Vec<_>> = entries.iter().map(|it| Wallet::new(it.private_key)).collect();
    wallets.filter(|wallets| !wallets.is_empty()).with_context(|| {
        format!(
            "{}: expected an Ethereum private key in hex, or a list like {DEVNET_FILE}",
            path.display()
        )
    })
}
