# Runs a server for as long as any process holds the pipe "users" open. The other half is in seat.rs.
# Arguments: the socket folder, then the server's command line.
dir=$1
shift
# Opening for writing as well keeps this from blocking if the starter is already dead.
exec 6<>"$dir/users" 7<"$dir/users" 6>&-
(
    trap '' HUP TERM
    (trap - HUP TERM; exec "$@" 7<&-) &
    server=$!
    (
        trap - TERM
        while :; do
            while read -r _; do :; done
            # The last user has gone. Take the sign down, then look again for one who saw it just before.
            rm -f "$dir/open"
            read -r _ || break
            true >"$dir/open"
        done
        # Repeated, because a server that has only just started ignores the signal.
        while kill -INT "$server"; do sleep 1; done
    ) <&7 >/dev/null 2>&1 &
    watcher=$!
    wait "$server"
    kill "$watcher" 2>/dev/null
    rm -rf "$dir"
) &
