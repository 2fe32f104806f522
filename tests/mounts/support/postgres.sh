#!/bin/bash
# Runs a private PostgreSQL server on loopback, until standard input closes.
#   postgres.sh [NAME=VALUE…]
#
# With TEMPLATE_DIRECTORY set, what initdb makes is kept there, and later servers start from a copy.
#
# It prints its port. Then each line of input is a command, answered by "done":
#   crash, start, restart
#   secure DIR       turns on TLS with DIR's cert.pem and key.pem
#   set NAME=VALUE   changes a setting
#   copy             makes a standby, which is not running and so falls behind
#   standby HOST     starts that on another loopback address, where it applies nothing more
#   failover         promotes it in the server's place
#   promote          promotes it where it runs
#   rule LINE        puts a line first in pg_hba.conf
#   admin SQL        runs a statement as the superuser, in the database `rackfs`
#   link PATH        makes PATH lead to the directory of its socket
# The database `rackfs` is open to the user `rackfs`, who may make others, and to `guarded` with a password.
set -euo pipefail

binaries=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
[[ -x $binaries/initdb ]] || { echo "PostgreSQL is not installed; tests/run.sh installs it" >&2; exit 1; }
home=$(mktemp -d -t rackfs-postgres-XXXXXX)
cd "$home"
as_owner=()
if ((EUID == 0)); then
    chown nobody .
    as_owner=(setpriv --reuid nobody --regid nogroup --clear-groups)
fi

control() { "${as_owner[@]}" "$binaries/pg_ctl" --silent --pgdata "${cluster:-data}" --log log --timeout 120 "$@" </dev/null; }
start() { control start --options "-p $port"; }
trap 'for cluster in data standby; do control stop --mode immediate &>/dev/null || true; done; rm -rf "$home"' EXIT

template=${TEMPLATE_DIRECTORY:+$TEMPLATE_DIRECTORY/postgres-$(basename "${binaries%/bin}").tar}
if [[ $template -nt $0 ]]; then
    "${as_owner[@]}" tar -xf - <"$template"
else
    "${as_owner[@]}" "$binaries/initdb" --no-sync --no-locale --encoding UTF8 --auth trust --username admin data >/dev/null
    # Others may be making or reading it, so it gets its name only once it is whole.
    [[ -n $template ]] && tar -cf "$template.$$" data && mv "$template.$$" "$template"
fi
printf '%s\n' "listen_addresses = '127.0.0.1'" "unix_socket_directories = '$home'" "$@" >>data/postgresql.conf
printf '%s\n' 'local all,replication admin trust' 'host all rackfs 127.0.0.0/8 trust' \
    'host rackfs guarded 127.0.0.1/32 scram-sha-256' >data/pg_hba.conf
for tries_left in 4 3 2 1 0; do
    port=$((20000 + SRANDOM % 10000))
    start && break
    ((tries_left > 0)) || { cat log >&2; exit 1; }
done
"$binaries/psql" --no-psqlrc --quiet --host "$home" --port "$port" --username admin postgres \
    --command 'CREATE ROLE rackfs LOGIN CREATEDB' --command 'CREATE DATABASE rackfs OWNER rackfs' \
    --command "CREATE ROLE guarded LOGIN PASSWORD 'open:sesame' IN ROLE rackfs" </dev/null
echo "$port"

while read -r command argument; do
    case $command in
    crash) control stop --mode immediate ;;
    start) start ;;
    restart) control restart --mode fast ;;
    set)
        echo "$argument" >>data/postgresql.conf
        control reload
        ;;
    copy)
        "${as_owner[@]}" "$binaries/pg_basebackup" --host "$home" --port "$port" --username admin \
            --checkpoint fast --no-sync --pgdata standby </dev/null
        "${as_owner[@]}" touch standby/standby.signal
        ;;
    standby) cluster=standby control start --options "-p $port -h $argument -k ''" ;;
    failover)
        control stop --mode immediate
        rm -r data
        mv standby data
        start
        control promote
        ;;
    promote) cluster=standby control promote ;;
    rule)
        sed -i "1i $argument" data/pg_hba.conf
        control restart --mode fast
        ;;
    admin)
        "$binaries/psql" --no-psqlrc --quiet --host "$home" --port "$port" --username admin rackfs \
            --command "$argument" </dev/null >/dev/null
        ;;
    link) ln -s "$home" "$argument" ;;
    secure)
        install -m 600 -o "$(stat -c %u .)" "$argument/cert.pem" data/server.crt
        install -m 600 -o "$(stat -c %u .)" "$argument/key.pem" data/server.key
        echo 'ssl = on' >>data/postgresql.conf
        sed -i 's/^host /hostssl /' data/pg_hba.conf
        control restart --mode fast
        ;;
    *) exit 1 ;;
    esac
    echo "done"
done
