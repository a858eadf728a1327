#!/usr/bin/env bash
# Builds an archive and, where dpkg is, a Debian package, and prints their paths.
#
#   scripts/package.sh [--binaries DIR] [--out DIR]
#
# --binaries takes programs that are built already; epochring-query need not be among them.
# MAINTAINER is the package's, as "Name <address>", and is by default git's user.
set -euo pipefail
umask 022

root=$(cd "$(dirname "$0")/.." && pwd)
binaries='' out=$root/target/dist
while (($#)); do
    case $1 in
    --binaries) binaries=$(realpath "${2:?needs a folder}") ;;
    --out) out=$(realpath -m "${2:?needs a folder}") ;;
    *) sed -n '2,7s/^# \?//p' "$0" >&2 && exit 2 ;;
    esac
    shift 2
done
cd "$root"
if [[ -z $binaries ]]; then
    cargo build --release --locked --target-dir target -p epochring -p epochring-query
    binaries=$root/target/release
fi
version=$("$binaries/epochring" --version | cut -d ' ' -f 2)
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$out"

# Both have this tree: the archive as a prefix, and the package as /usr.
name=epochring-$version-$(uname -m)-$(uname -s | tr '[:upper:]' '[:lower:]')
tree=$stage/$name docs=$stage/$name/share/doc/epochring
install -D --strip -t "$tree/bin" "$binaries/epochring"
if [[ -e $binaries/epochring-query ]]; then
    install --strip -t "$tree/bin" "$binaries/epochring-query"
fi
"$tree/bin/epochring" man "$tree/share/man/man1"
gzip -9n "$tree"/share/man/man1/*
for place in bash:bash-completion/completions/epochring zsh:zsh/vendor-completions/_epochring \
    fish:fish/vendor_completions.d/epochring.fish; do
    "$tree/bin/epochring" completions "${place%%:*}" |
        install -D -m 644 /dev/stdin "$tree/share/${place#*:}"
done
install -D -m 644 -t "$docs" README.md CHANGELOG.md CONTRIBUTING.md LICENSE-*
# At the paths that the manual links to.
for file in docs/*.* docs/*/* console/{openapi.yaml,examples/*.py,web/vendor/uplot/LICENSE} \
    consumer-lib/examples/*.rs packaging/epochring.toml; do
    install -D -m 644 "$file" "$docs/$file"
done
install -D -m 644 -t "$tree/lib/systemd/system" packaging/epochring@.service
for role in companion relocator console; do
    install -D -m 644 -t "$tree/lib/systemd/system/epochring@$role.service.d" \
        packaging/after-node.conf
done
install -D -m 644 packaging/sysctl.conf "$tree/lib/sysctl.d/50-epochring.conf"

# The archive goes to /usr/local.
unit=$tree/lib/systemd/system/epochring@.service
sed -i 's|=/usr/bin/|=/usr/local/bin/|' "$unit"
tar --owner=0 --group=0 --numeric-owner --sort=name -C "$stage" -cf - "$name" |
    gzip "-${GZIP_LEVEL:-9}n" >"$out/$name.tar.gz"
echo "$out/$name.tar.gz"
cp packaging/epochring@.service "$unit"

if ! command -v dpkg-shlibdeps >/dev/null; then
    echo "no Debian package, since dpkg-dev is not installed" >&2
    exit
fi
package=$stage/debian/epochring architecture=$(dpkg --print-architecture)
install -D -m 644 -t "$package/etc/epochring" packaging/epochring.toml
install -D -t "$package/DEBIAN" packaging/debian/*
cat LICENSE-MIT - >"$docs/copyright" <<<"
Or, at your choice, the licence in /usr/share/common-licenses/Apache-2.0."
rm "$docs"/LICENSE-{MIT,APACHE}
maintainer=${MAINTAINER:-$(git config user.name || whoami) <$(git config user.email || echo "$(whoami)@localhost")>}
gzip -9n >"$docs/changelog.gz" <<EOF
epochring ($version) unstable; urgency=medium

  * Version $version. CHANGELOG.md has the changes.

 -- $maintainer  $(date -R)
EOF
mv "$tree" "$package/usr"
touch "$stage/debian/control"
libraries=$(cd "$stage" && dpkg-shlibdeps -O "$package"/usr/bin/* | cut -d = -f 2-)
echo /etc/epochring/epochring.toml >"$package/DEBIAN/conffiles"
(cd "$package" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
cat >"$package/DEBIAN/control" <<EOF
Package: epochring
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk "$package" | cut -f 1)
Depends: adduser, $libraries
Recommends: ca-certificates
Section: net
Priority: optional
Description: event pipeline with replicated storage and transforms
 Applications send schema-less events by UDP, TCP or HTTP. Each second is
 stored on three nodes, which run everyone's transforms on it, so that
 consumers and graphs read small results.
EOF
dpkg-deb --root-owner-group -Zgzip "-z${GZIP_LEVEL:-9}" --build "$package" "$out" >/dev/null
echo "$out/epochring_${version}_$architecture.deb"
