// Writes the dashboards that the binary embeds: `npm run dashboards`.

import { writeFileSync } from "node:fs";

import chain from "./chain.js";
import consensus from "./consensus.js";
import node from "./node.js";

for (const [name, dashboard] of Object.entries({ chain, consensus, node })) {
  const file = new URL(`../dashboards/${name}.json`, import.meta.url);
  writeFileSync(file, `${JSON.stringify(dashboard, null, 2)}\n`);
}
