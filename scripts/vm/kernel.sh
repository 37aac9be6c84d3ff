# shellcheck shell=bash
# Sourced after setup.sh: the distribution's kernel, unpacked into a cache and never installed.

VM_CACHE=/var/cache/fs2kernel-vm
TESTED_MODULES=(act_police cls_fw vrf 8021q ifb)
BOOT_MODULES=(virtio_pci 9pnet_virtio 9p overlay)

needs_guest() {
    [[ ${FS2KERNEL_VM_ALWAYS-} ]] || ! modprobe --dry-run --quiet --all "${TESTED_MODULES[@]}"
}

kernel_release() {
    apt-cache depends "linux-image-$KERNEL_FLAVOUR" 2>/dev/null |
        sed -n 's/^ *Depends: linux-image-\([0-9].*\)/\1/p' | head -n 1
}

# unpack_kernel RELEASE DIRECTORY
unpack_kernel() {
    local packages=("linux-image-$1" busybox-static) package
    [[ $KERNEL_FLAVOUR != generic ]] || packages+=("linux-modules-$1" "linux-modules-extra-$1")
    say "unpacking ${packages[*]} into $VM_CACHE"
    mkdir -p "$2/usr/lib" "$2/usr/bin"
    ln -s usr/lib usr/bin "$2"
    (cd "$2" && "${APT[@]}" -o APT::Sandbox::User=root download "${packages[@]}") ||
        fail "apt-get could not download ${packages[*]}"
    for package in "$2"/*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$2"
        rm "$package"
    done
    depmod --basedir "$2" "$1"
}

# Sets RELEASE, and KERNEL to the directory that holds its boot/ and lib/modules/.
fetch_kernel() {
    install_packages cpio xz-utils zstd
    mkdir -p "$VM_CACHE"
    exec {lock}<"$VM_CACHE"
    flock "$lock"
    RELEASE=$(kernel_release) || true
    if [[ -z $RELEASE || ! -d $VM_CACHE/$RELEASE ]]; then
        update_package_lists
        RELEASE=$(kernel_release) || true
        [[ $RELEASE ]] || fail "apt knows no package linux-image-$KERNEL_FLAVOUR"
    fi
    KERNEL=$VM_CACHE/$RELEASE
    if [[ ! -d $KERNEL ]]; then
        rm -rf "$VM_CACHE/partial"
        unpack_kernel "$RELEASE" "$VM_CACHE/partial"
        mv "$VM_CACHE/partial" "$KERNEL"
    fi
    exec {lock}<&-
} </dev/null >&2

# make_initramfs DIRECTORY: the archive goes to stdout.
make_initramfs() {
    local number=10 module unpack
    mkdir -p "$1/bin" "$1/modules"
    cp "$KERNEL/bin/busybox" "$1/bin"
    cp "$CHECKOUT/scripts/vm/init" "$1"
    while read -r module; do
        case $module in
        *.xz) unpack=xzcat ;;
        *.zst) unpack=zstdcat ;;
        *) unpack="cat" ;;
        esac
        number=$((number + 1))
        "$unpack" "$module" >"$1/modules/$number.ko"
    done < <(modprobe -d "$KERNEL" -S "$RELEASE" --show-depends --all "${BOOT_MODULES[@]}" |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }')
    (cd "$1" && find . | cpio --quiet --create --format newc)
}
