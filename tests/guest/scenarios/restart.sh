# This kernel can neither resend a request nor expire a name.
fill_source
mkdir src/deep/scratch
emberfs mount --daemon --flash-size 0 --log-file slow.log src slow
slow=$(emberfs stats --json slow | python3 -c 'import json, sys; print(json.load(sys.stdin)["process"]["pid"])')

# A second mount reads through the first, which SIGSTOP hangs, so that requests are under way.
up slow --supervise --metadata-ttl 1h --timeout 5m --prefetch off
ls -l mnt mnt/deep/er >/dev/null
kill -STOP "$slow"
cmp mnt/large src/large &
reader=$!
ls mnt/long >listed &
lister=$!
sleep 2
for round in 1 2; do
	kill -KILL "$(figure process.pid)"
	sleep 2
done
kill -CONT "$slow"
wait $reader
wait $lister
same "$(cat listed)" "$(ls src/long)"

# Restarts under readers that never pause.
(until [ -e enough ]; do
	dd if=mnt/large iflag=direct bs=64K status=none | cmp - src/large
	same "$(ls mnt/long | wc -l)" 1100
done) &
reader=$!
for round in 1 2 3; do
	emberfs restart mnt
done
touch enough
wait $reader
same "$(figure process.restarts) $(figure process.crashes)" "5 2"

mount -t tmpfs none mnt/deep/scratch
touch mnt/deep/scratch/precious
(cd mnt/deep/er && emberfs evict .. && cmp small "$OLDPWD/src/deep/er/small" && /bin/pwd -P && ls ../scratch/precious)
umount mnt/deep/scratch
down
emberfs unmount slow

exec 5<>/dev/fuse
mount -i -t fuse.emberfs -o ro,fd=5,rootmode=40000,user_id=0,group_id=0,default_permissions src mnt
emberfs mount --daemon --flash-size 0 --log-file log src /dev/fd/5
exec 5>&-
emberfs restart /dev/fd/5
cmp mnt/large src/large
umount mnt
