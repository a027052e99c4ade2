//! A transaction in terms that people can read.

use std::fmt::Display;

/// The most characters that each text of a description keeps.
const MAX_CHARACTERS: usize = 256;

/// What a transaction asks for, as queries and the explorer show it. Its receipt says whether that
/// was done, and what the fee was.
///
/// ```
/// let description = fhs_ledger::Description::new("vote").sender("north").summary("yes to 7");
/// assert_eq!(description.amount, None);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Description {
    /// A word for what it does, such as `transfer`.
    pub kind: String,
    /// Who sent it, spelled as the application spells addresses.
    pub sender: Option<String>,
    /// Whom it is for.
    pub recipient: Option<String>,
    /// What it moves from the sender to the recipient.
    pub amount: Option<u128>,
    /// Its place among the sender's transactions.
    pub nonce: Option<u64>,
    /// Anything else worth a line.
    pub summary: Option<String>,
}

impl Description {
    /// A description with only a kind. Here and below, text is cut after 256 characters.
    pub fn new(kind: impl Display) -> Self {
        Self { kind: cut(kind), ..Self::default() }
    }

    /// The same with a sender.
    pub fn sender(self, sender: impl Display) -> Self {
        Self { sender: Some(cut(sender)), ..self }
    }

    /// The same with a recipient.
    pub fn recipient(self, recipient: impl Display) -> Self {
        Self { recipient: Some(cut(recipient)), ..self }
    }

    /// The same with an amount.
    pub fn amount(self, amount: u128) -> Self {
        Self { amount: Some(amount), ..self }
    }

    /// The same with a nonce.
    pub fn nonce(self, nonce: u64) -> Self {
        Self { nonce: Some(nonce), ..self }
    }

    /// The same with a summary.
    pub fn summary(self, summary: impl Display) -> Self {
        Self { summary: Some(cut(summary)), ..self }
    }

    /// Shows `bytes` as the summary: text as it is, and anything else with escapes.
    pub(crate) fn quoting(self, bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) => self.summary(&text[..text.floor_char_boundary(4 * MAX_CHARACTERS + 4)]),
            Err(_) => self.summary(bytes[..bytes.len().min(MAX_CHARACTERS + 1)].escape_ascii()),
        }
    }
}

fn cut(text: impl Display) -> String {
    let mut text = text.to_string();
    if let Some((end, _)) = text.char_indices().nth(MAX_CHARACTERS) {
        text.replace_range(end.., "…");
    }
    text
}
