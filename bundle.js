// Node takes longer to find and link a few hundred ES modules than to run them, and a traced program waits for that
// before its first line. So the preload, the recorder's worker and the commands are bundled. What tsc wrote works as
// well, only slower.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path/posix';
import { build } from 'rolldown';

const OWN_MODULE = /require\('(\.[^']+)\.js'\)/g;
const OWN_PLACE = /ORIGINAL_URL\("([^"]+)"\)/g;

const fromRoot = (file) => file.slice(process.cwd().length + 1).replaceAll('\\', '/');

/** A module that finds files by its own place must still find them from the bundle. */
const keepImportMeta = (format) => ({
  name: 'keep-import-meta',
  transform: (code, id) => code.replaceAll('import.meta.url', `ORIGINAL_URL("${fromRoot(id)}")`),
  renderChunk(code, { fileName }) {
    const here = format === 'cjs' ? "require('node:url').pathToFileURL(__filename)" : 'import.meta.url';
    const folder = dirname(`dist/${fileName}`);
    return code.replace(OWN_PLACE, (_, file) => `new URL('./${relative(folder, file)}', ${here}).href`);
  },
});

/** `input` gives each entry's module by its name under dist/. The code that entries share goes in dist/bundled/NAME. */
function bundle(name, format, input) {
  const extension = format === 'cjs' ? 'cjs' : 'js';
  return build({
    input,
    platform: 'node',
    external: (id, importer) => !!importer && !/^[./]/.test(id),
    plugins: [keepImportMeta(format)],
    output: {
      dir: 'dist',
      format,
      strict: format === 'cjs',
      entryFileNames: `[name].${extension}`,
      chunkFileNames: `bundled/${name}/with-[name].${extension}`,
      minifyInternalExports: false,
    },
  });
}

/** Bundles what a loader requires, and points it at that. As CommonJS, which spares its thread the ES module loader. */
async function bundleBehind(loader) {
  const name = basename(loader, '.cjs');
  const input = {};
  const rewritten = readFileSync(loader, 'utf8').replace(OWN_MODULE, (_, module) => {
    const entry = `bundled/${name}/${basename(module)}`;
    input[entry] = join(dirname(loader), `${module}.js`);
    return `require('${relative(dirname(loader), `dist/${entry}.cjs`)}')`;
  });
  await bundle(name, 'cjs', input);
  writeFileSync(loader, rewritten);
}

await bundleBehind('dist/observe/node/preload.cjs');
await bundleBehind('dist/recorder/worker/boot.cjs');

// Each of these is replaced by its bundle, since main.js imports a command by a name that it works out.
const commands = readdirSync('dist/cli/commands').filter((file) => file.endsWith('.js'));
const entries = ['cli/main', ...commands.map((file) => `cli/commands/${basename(file, '.js')}`)];
await bundle('cli', 'esm', Object.fromEntries(entries.map((entry) => [entry, `dist/${entry}.js`])));
