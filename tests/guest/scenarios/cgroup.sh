# In a memory cgroup the default RAM tier fits the limit, and reading more than that kills nothing.
limit=$((320 << 20))
noise part 8M
for i in $(seq 8); do cat part part part part part part >"src/$i"; done
touch -d '1 day ago' src/*

fails systemd-run --scope -p MemoryMax=$limit emberfs mount --ram-size 1GiB --flash-size 0 src mnt
systemd-run --unit limited --service-type notify -p MemoryMax=$limit -p MemorySwapMax=0 \
	emberfs mount --cache-dir "$PWD/cache" --log-file "$PWD/log" --flash-size 512M "$PWD/src" "$PWD/mnt"
[ "$(figure ram.capacity_bytes)" -le $((limit / 4)) ]
seq 8 | xargs -P 8 -I {} cmp mnt/{} src/{}
grep -qx 'oom_kill 0' /sys/fs/cgroup/system.slice/limited.service/memory.events
systemctl stop limited
