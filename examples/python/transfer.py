"""Signs a transfer, submits it, follows blocks until it is in one, and proves that block final."""

import argparse
import hashlib
import json
from base64 import b64decode, b64encode
from pathlib import Path
from typing import Any

from websockets.sync.client import ClientConnection, connect

from formats import LightClient, list_root, require, sign_transfer

TIMEOUT_SECONDS = 120


def call(socket: ClientConnection, method: str, **params: object) -> Any:  # noqa: ANN401
    socket.send(json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}))
    reply = json.loads(socket.recv(TIMEOUT_SECONDS))
    if "error" in reply:
        raise SystemExit(f"{method}: {reply['error']['message']}")
    return reply["result"]


def wait_for_block(url: str, height: int, transaction: str) -> dict[str, Any]:
    """Follows the chain from `height` on, up to the block that holds `transaction`."""
    with connect(url, max_size=None, proxy=None) as socket:
        call(socket, "fhs_subscribeBlocks", **{"from": height})
        while True:
            block: dict[str, Any] = json.loads(socket.recv(TIMEOUT_SECONDS))["params"]["result"]
            if "error" in block:
                raise SystemExit(f"the subscription ended: {block['error']['message']}")
            print(f"block {block['height']} has {len(block['transactions'])} transaction(s)")
            if transaction in block["transactions"]:
                return block


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rpc", default="ws://127.0.0.1:7601")
    parser.add_argument("--genesis", type=Path, required=True)
    parser.add_argument("--key", type=Path, required=True, help="a key file with no passphrase")
    parser.add_argument("--to", required=True)
    parser.add_argument("--amount", type=int, required=True)
    args = parser.parse_args()
    url = "ws" + args.rpc.removeprefix("http").removeprefix("ws")
    light = LightClient(json.loads(args.genesis.read_bytes()))
    key = json.loads(args.key.read_bytes())

    with connect(url, max_size=None, proxy=None) as socket:
        account = call(socket, "fhs_getAccount", address=key["public"])
        seed, nonce = bytes.fromhex(key["secret"]), account["pending_nonce"]
        signed = sign_transfer(light.chain, seed, nonce, args.to, args.amount)
        transaction = hashlib.sha256(signed).hexdigest()
        call(socket, "fhs_sendTransaction", transaction=b64encode(signed).decode())
        print(f"sent {transaction}")

        block = wait_for_block(url, account["height"] + 1, transaction)
        while light.epoch < block["epoch"]:
            page = call(socket, "fhs_getEpochProofs", limit=1, **{"from": light.epoch + 1})
            light.advance(b64decode(page["items"][0]))
        proof = call(socket, "fhs_getBlockProof", block=block["height"])

    header = light.verify_block(b64decode(proof))
    hashes = [bytes.fromhex(text) for text in block["transactions"][block["system_count"] :]]
    is_included = bytes.fromhex(transaction) in hashes
    require(is_included and list_root(hashes) == header.transactions_root, "not in that block")
    print(f"verified: it is in block {header.height} ({header.hash.hex()}), which is final")


if __name__ == "__main__":
    main()
