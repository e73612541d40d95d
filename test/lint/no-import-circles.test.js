import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Linter } from 'eslint';
import t from 'tap';
import tseslint from 'typescript-eslint';
import { noImportCircles } from '../../scripts/no-import-circles.js';

t.setTimeout(300_000);

t.test('an import is refused if it leads back, also through types and other files', async (t) => {
  const folder = t.testdir({
    'a.ts': "import { d } from './d.js';\nimport type { B } from './b.js';",
    'b.ts': "export const later = () => import('./c.js');",
    'c.ts': "export { a } from './a.js';",
    'd.ts': "import 'node:fs';",
    'e.ts': "import './a.js';\nimport './d.js';",
  });
  const config = {
    files: ['*.ts'],
    languageOptions: { parser: tseslint.parser },
    plugins: { uzram: { rules: { circles: noImportCircles } } },
    rules: { 'uzram/circles': 'error' },
  };
  const complaints = (name) =>
    new Linter({ cwd: folder })
      .verify(readFileSync(join(folder, name), 'utf8'), config, join(folder, name))
      .map(({ line, message }) => `${line}: ${message}`);
  t.same(complaints('a.ts'), ['2: This import closes a circle: b.ts → c.ts → a.ts.']);
  t.same(complaints('b.ts'), ['1: This import closes a circle: c.ts → a.ts → b.ts.']);
  t.same(complaints('e.ts'), [], 'a file that only uses a circle is not part of it');
});
