name: ficus
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: The Ficus project
license: MIT
description: |
  peer-to-peer replicated filesystem
  Mount a volume on each of your machines and use it connected or not.
  Changes travel when the machines meet, and conflicts keep every version.
depends: [fuse3]
contents:
  - {src: dist/usr, dst: /usr, type: tree}
