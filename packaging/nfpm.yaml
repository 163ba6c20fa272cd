# "make dist" fills dist/stage and sets the variables.
name: emberfs
arch: ${ARCH}
version: ${VERSION}
section: utils
maintainer: The emberfs project
description: |-
  read-only caching file system for S3 and slow directories
  emberfs mounts an S3 bucket or a network directory through FUSE, and keeps
  what programs read in RAM and on a local disk.
recommends:
  - fuse3
  - ca-certificates
umask: 0o022
contents:
  - src: dist/stage/emberfs
    dst: /usr/bin/emberfs
  - src: ../bin/emberfs
    dst: /usr/sbin/mount.fuse.emberfs
    type: symlink
  - src: packaging/emberfs@.service
    dst: /usr/lib/systemd/system/emberfs@.service
  - dst: /etc/emberfs
    type: dir
  - src: packaging/logrotate.conf
    dst: /etc/logrotate.d/emberfs
    type: config
  - src: dist/stage/completions/emberfs.bash
    dst: /usr/share/bash-completion/completions/emberfs
  - src: dist/stage/completions/emberfs.zsh
    dst: /usr/share/zsh/vendor-completions/_emberfs
  - src: dist/stage/completions/emberfs.fish
    dst: /usr/share/fish/vendor_completions.d/emberfs.fish
  - src: packaging/example.conf
    dst: /usr/share/doc/emberfs/example.conf
  - src: README.md
    dst: /usr/share/doc/emberfs/README.md
  - src: docs
    dst: /usr/share/doc/emberfs/docs
    type: tree
