"""Checks formats.py against the project's test vectors."""

import json
import unittest
from pathlib import Path

from formats import LightClient, genesis_hash, list_root, sign_transfer

FOLDER = Path(__file__).parents[2] / "docs" / "vectors"
GENESIS = json.loads((FOLDER / "genesis.json").read_bytes())
VECTORS = {
    name: bytes.fromhex(value)
    for name, value in json.loads((FOLDER / "vectors.json").read_bytes()).items()
}
ACCOUNT1 = "fhs132yw8ht5p8cetl2jmvknewjawt9xwzdlrk2pyxlnwjyqrdq0dawqnct33q"


class Vectors(unittest.TestCase):
    def test_hashes_and_signatures(self) -> None:
        chain = genesis_hash(GENESIS)
        self.assertEqual(chain, VECTORS["genesis.hash"])
        self.assertEqual(list_root([]), VECTORS["list0.root"])
        signed = sign_transfer(chain, bytes(32), 0, ACCOUNT1, 250)
        self.assertEqual(signed, VECTORS["transfer.bytes"])

    def test_no_byte_of_a_finality_proof_can_change(self) -> None:
        light, proof = LightClient(GENESIS), VECTORS["proof.block"]
        self.assertEqual(light.verify_block(proof).hash, VECTORS["header2.hash"])
        for position in range(len(proof)):
            altered = bytearray(proof)
            altered[position] ^= 1
            with self.assertRaises(ValueError, msg=f"byte {position}"):
                light.verify_block(bytes(altered))

    def test_an_ended_epoch_signs_nothing_more(self) -> None:
        light = LightClient(GENESIS)
        light.advance(VECTORS["proof.epoch"])
        self.assertEqual((light.epoch, light.anchor_height), (1, 3))
        with self.assertRaises(ValueError):
            light.verify_block(VECTORS["proof.block"])
