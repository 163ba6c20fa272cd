# sshfs, on an older kernel than make test is likely to meet.
fill_source
mkdir ssh
printf '#!/bin/sh\nexec /usr/lib/openssh/sftp-server\n' >pipe
chmod +x pipe
sshfs -o "ssh_command=$PWD/pipe,dir_cache=no" "localhost:$PWD/src" ssh
check_network_source ssh
eventually umount ssh
