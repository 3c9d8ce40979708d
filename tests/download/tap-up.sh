#!/usr/bin/env bash
# A real TAP service on loopback: DaCHS on its own PostgreSQL. It serves each DIR/NAME.csv as gaiadr3.NAME.
#   tap-up.sh DIR PORT [PROXY_PORT]
# It stays in the foreground. PostgreSQL's pid is the first line of DIR/db/postmaster.pid.
set -euo pipefail
dir=$1 port=$2 public_port=${3:-$2}
if [ "$(id -u)" = 0 ]; then # neither program runs as root
  chown -R postgres: "$dir"
  exec setpriv --reuid postgres --regid postgres --clear-groups bash -c "$(cat "$0")" tap-up "$@"
fi
cd "$dir"
export HOME=$dir GAVOSETTINGS=$dir/gavo.rc LC_ALL=C.UTF-8 PATH=/usr/bin:/bin
unset PYTHONPATH
postgres=$(ls -d /usr/lib/postgresql/*/bin | tail -1)

"$postgres/initdb" -D db --auth trust --no-sync -E UTF8
"$postgres/pg_ctl" -D db -l db.log -w -o "-c listen_addresses= -c unix_socket_directories=$dir -c fsync=off" start
"$postgres/createdb" -h "$dir" gavo

cat >gavo.rc <<EOF
[general]
rootDir: $dir/gavo
configDir: $dir/gavo/etc
group: $(id -gn)
maintainerAddress:
[web]
bindAddress: 127.0.0.1
serverPort: $port
serverURL: http://127.0.0.1:$public_port
user: $(id -un)
[async]
hardMAXREC: 3000
defaultMAXREC: 2000
EOF
mkdir gavo
dachs init -d "host=$dir dbname=gavo"

mkdir -p gavo/inputs/gaiadr3
{
  echo '<resource schema="gaiadr3">'
  for file in *.csv; do
    cp "$file" gavo/inputs/gaiadr3
    echo "<table id='${file%.csv}' onDisk='True' adql='True'>"
    for column in $(head -1 "$file" | tr , ' '); do
      case $column in
      source_id) kind="type='bigint' required='True'" ;;
      ra | dec | l | b) kind="type='double precision' unit='deg'" ;;
      pmra_pmdec_corr) kind="" ;;
      pm*) kind="type='double precision' unit='mas/yr'" ;;
      parallax*) kind="type='double precision' unit='mas'" ;;
      *) kind="" ;;
      esac
      echo "<column name='$column' $kind/>"
    done
    echo "</table><data id='of_${file%.csv}'><sources>$file</sources><csvGrammar/>"
    echo "<make table='${file%.csv}'><rowmaker idmaps='*'/></make></data>"
  done
  echo '</resource>'
} >gavo/inputs/gaiadr3/q.rd
dachs imp gaiadr3/q
exec dachs serve debug
