//! Transactions, applications, state, proofs and the store.
