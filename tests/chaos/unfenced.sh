#!/bin/sh
# Shows that the chaos test can fail: runs it on a copy of the project whose SQL checks neither owner nor epoch.
# Succeeds if the test then reports stale writes. The copy and its build stay in target/unfenced.
set -eu
cd "$(dirname "$0")/../.."
copy=target/unfenced
mkdir -p "$copy"
find "$copy" -mindepth 1 -maxdepth 1 ! -name target -exec rm -rf {} +
git ls-files -z --cached --others --exclude-standard | tar -cf - --null -T - | tar -xmf - -C "$copy"
cd "$copy"

# A fence compares the epoch and the owner, in either order.
epoch=' and [a-z.]*epoch = [a-z_.$0-9]*'
owner=' and coalesce([a-z.]*owner, 0) = [a-z_.$0-9]*'
for file in entries.rs endings.rs starts.rs runs.rs migrations/0001_functions.sql; do
    file=durable/src/store/$file
    sed -e "s/$epoch$owner//" -e "s/$owner$epoch//" "$file" >unfenced
    if cmp -s "$file" unfenced; then
        echo "found no fence to take out of $file; bring this script up to date" >&2
        exit 2
    fi
    mv unfenced "$file"
done

CARGO_TARGET_DIR=target cargo test --workspace --test chaos -- --nocapture 2>&1 | tee chaos.log
if grep -q "VIOLATED .* a stale owner's write was accepted" chaos.log; then
    echo "Without the fence, the chaos test fails, as it should."
else
    echo "The chaos test did not notice that the fence is gone." >&2
    exit 1
fi
