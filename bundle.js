// Every traced process loads the preload and the recorder's worker before its first line runs, and Node takes longer to
// find and link their 250 ES modules than to run them. So what each of these two loaders requires is bundled as CommonJS,
// and the loader is pointed at that. What tsc wrote works as well, only slower.
import { readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path/posix';
import { build } from 'rolldown';

const LOADERS = ['dist/observe/node/preload.cjs', 'dist/recorder/worker/boot.cjs'];
const OWN_MODULE = /require\('(\.[^']+)\.js'\)/g;

/** A module that finds files by its own place must still find them from the bundle's `folder`. */
const keepImportMeta = (folder) => ({
  name: 'keep-import-meta',
  transform: (code, id) =>
    code.replaceAll('import.meta.url', `new URL('${relative(folder, fromRoot(id))}', import.meta.url).href`),
});

const fromRoot = (file) => file.slice(process.cwd().length + 1).replaceAll('\\', '/');

for (const loader of LOADERS) {
  const folder = `dist/bundled/${basename(loader, '.cjs')}`;
  const input = {};
  const rewritten = readFileSync(loader, 'utf8').replace(OWN_MODULE, (_, module) => {
    input[basename(module)] = join(dirname(loader), `${module}.js`);
    return `require('${relative(dirname(loader), folder)}/${basename(module)}.cjs')`;
  });
  await build({
    input,
    platform: 'node',
    external: (id, importer) => !!importer && !/^[./]/.test(id),
    plugins: [keepImportMeta(folder)],
    output: {
      dir: folder,
      cleanDir: true,
      format: 'cjs',
      strict: true,
      entryFileNames: '[name].cjs',
      chunkFileNames: 'with-[name].cjs',
      minifyInternalExports: false,
    },
  });
  writeFileSync(loader, rewritten);
}
