# The installed program mounts from fstab, and for an ordinary user.
noise src/file 1M
ln -s file src/link
echo "$PWD/src $PWD/mnt fuse.emberfs nofail,allow_other,flash-size=64M,cache-dir=$PWD/cache 0 0" >>/etc/fstab
mount mnt
same "$(findmnt -no FSTYPE mnt)" fuse.emberfs
runuser -u nobody -- cmp mnt/link src/file
fails touch mnt/new
umount mnt
: >/etc/fstab

useradd --create-home reader
runuser -l reader -c "emberfs mount --daemon --flash-size 64M $PWD/src data && cmp data/file $PWD/src/file && emberfs unmount data"
