// Every traced process loads the preload and the recorder's worker before its first line runs, and Node takes longer to
// find and link their 250 modules than to run them. So each of these entries in dist/ is replaced by a bundle of itself.
// What tsc wrote works as well, only slower.
import { dirname, relative, resolve } from 'node:path';
import { build } from 'rolldown';

const SHARED = [
  // It knows the package by its own place in it.
  'dist/runtime/installation.js',
  'dist/runtime/unavailable.js',
  // Whichever copy of conntrace loads first takes the real timers, before a test can fake them.
  'dist/runtime/clock.js',
  // The worker's boot.js has these too, and they hold state or are told apart by their class.
  'dist/recorder/worker/announce.js',
  'dist/model/errors.js',
].map((file) => resolve(file));

/** Every file of a bundle goes in `folder`, from where a module must still find what lay around it. */
const bundle = (folder, entries) => ({
  input: Object.fromEntries(entries.map((entry) => [entry, `${folder}/${entry}.js`])),
  platform: 'node',
  external: (id, importer) => !!importer && (!/^[./]/.test(id) || SHARED.includes(resolve(dirname(importer), id))),
  makeAbsoluteExternalsRelative: true,
  plugins: [
    {
      name: 'keep-import-meta',
      transform: (code, id) =>
        code.replaceAll(
          'import.meta.url',
          `new URL('${relative(folder, id).replaceAll('\\', '/')}', import.meta.url).href`,
        ),
    },
  ],
  output: { dir: folder, chunkFileNames: 'bundled-[name].js', minifyInternalExports: false },
});

await build([bundle('dist/observe/node', ['enter', 'start', 'watch']), bundle('dist/recorder/worker', ['main'])]);
