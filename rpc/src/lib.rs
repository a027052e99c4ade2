//! The JSON-RPC API: types, server, client and explorer.
