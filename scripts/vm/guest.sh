# shellcheck shell=bash
# Sourced after kernel.sh: runs one command in a guest. The two sides meet in $EXCHANGE, which
# is the only directory of the host that the guest can write to.

# The guest works on a copy of these: its cache of the host's files would garble one that is
# edited during the run.
SOURCES=(bench bpf fs2kernel tests)

case $(uname -m) in
aarch64) QEMU_PACKAGE=qemu-system-arm MACHINE=virt,gic-version=max CONSOLE=ttyAMA0 CPU=cortex-a57 ;;
*) QEMU_PACKAGE=qemu-system-x86 MACHINE=q35 CONSOLE=ttyS0 CPU=qemu64 ;;
esac

# write_job COMMAND...
write_job() {
    local name
    for name in "${!FS2KERNEL_@}" "${!PYTEST_@}"; do echo "export $name=${!name@Q}"; done
    cat <<END
export HOME=/root LANG=C.UTF-8 PATH=${CHECKOUT@Q}/scripts/vm/bin:${PATH@Q}
mkdir -p /lib/modules/$RELEASE
mount --bind $KERNEL/lib/modules/$RELEASE /lib/modules/$RELEASE
ip link set lo up
cd ${CHECKOUT@Q}
for directory in ${SOURCES[*]}; do mount -t tmpfs sources \$directory; done
tar -xf /run/exchange/sources.tar
${*@Q} </dev/null 2>&1 | cat >>/run/exchange/output
echo "\${PIPESTATUS[0]}" >/run/exchange/status
echo o >/proc/sysrq-trigger
sleep 60
END
}

serve_clang() {
    local wanted build arguments status
    for wanted in "$EXCHANGE"/clang.*/wanted; do
        [[ -e $wanted ]] || continue
        rm "$wanted"
        build=${wanted%/*} status=0
        mapfile -d '' arguments <"$build/arguments"
        clang "${arguments[@]}" <"$build/source" >"$build/object" 2>"$build/errors" || status=$?
        echo "$status" >"$build/status"
    done
}

start_qemu() {
    local accelerator=(-accel tcg -cpu "$CPU") share=local,security_model=none,multidevs=remap
    # The device node alone proves nothing: containers have one whether or not it works.
    if [[ -w /dev/kvm && -e /sys/class/misc/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
        accelerator=(-accel kvm -cpu host)
    fi
    timeout --foreground --kill-after 5 "$TIME_LIMIT" "qemu-system-$(uname -m)" \
        -machine "$MACHINE" "${accelerator[@]}" -smp "${FS2KERNEL_VM_CPUS:-1}" -m 3G \
        -nodefaults -display none -nic none -no-reboot -serial "file:$EXCHANGE/console" \
        -kernel "$KERNEL/boot/vmlinuz-$RELEASE" -initrd "$EXCHANGE/initramfs.cpio" \
        -append "console=$CONSOLE loglevel=5 oops=panic panic=-1 mitigations=off" \
        -virtfs "$share,mount_tag=host,path=/,readonly=on" \
        -virtfs "$share,mount_tag=exchange,path=$EXCHANGE" </dev/null &
    QEMU=$!
}

clean_up_guest() {
    [[ -z ${QEMU-} ]] || kill "$QEMU" 2>/dev/null || true
    wait
    rm -rf "$EXCHANGE"
}

# run_in_guest COMMAND...
run_in_guest() {
    install_packages "$QEMU_PACKAGE" </dev/null >&2
    fetch_kernel
    TIME_LIMIT=${FS2KERNEL_VM_SECONDS:-780}
    EXCHANGE=$(mktemp -d)
    trap clean_up_guest EXIT
    make_initramfs "$EXCHANGE/initramfs" >"$EXCHANGE/initramfs.cpio"
    # Status 1 only says that a file changed meanwhile.
    tar -cf "$EXCHANGE/sources.tar" -C "$CHECKOUT" "${SOURCES[@]}" || (($? == 1))
    write_job "$@" >"$EXCHANGE/job"
    touch "$EXCHANGE/output" "$EXCHANGE/console"

    say "booting Linux $RELEASE"
    start_qemu
    tail --lines +1 --follow --sleep-interval 0.2 --pid "$QEMU" "$EXCHANGE/output" &
    while kill -0 "$QEMU" 2>/dev/null; do
        serve_clang
        sleep 0.1
    done
    local ended=0
    wait "$QEMU" || ended=$?
    QEMU=
    wait

    if ((ended)) || [[ ! -s $EXCHANGE/status ]]; then
        tail --lines 60 "$EXCHANGE/console" >&2
        ((ended != 124)) || fail "the guest did not finish in $TIME_LIMIT seconds"
        fail "the guest stopped before its tests did"
    fi
    return "$(<"$EXCHANGE/status")"
}
